"""Teaches gdb 13 or later the ASF opcodes. `monitor disassembler` prints this file."""

import gdb
import gdb.disassembler as dis

ASF_OPCODES = {
    bytes.fromhex("8fe9780fc4"): "speculate_inv",
    bytes.fromhex("8fe9780fc5"): "speculate",
    bytes.fromhex("8fe9780fc6"): "abort",
    bytes.fromhex("8fe9780fc7"): "commit",
}
ASF_PREFIXES = bytes.fromhex("262e363e646567")


class AsfStandIn(dis.DisassembleInfo):
    """Shows RELEASE as VFRCZPS, an XOP instruction whose operand gdb can print."""

    opcode_address = 0

    def read_memory(self, length: int, offset: int = 0) -> memoryview:
        data = bytearray(super().read_memory(length, offset))
        at = self.opcode_address - self.address - offset
        if 0 <= at < length:
            data[at] = 0x80
        return memoryview(data)


class AsfDisassembler(dis.Disassembler):
    def __call__(self, info: dis.DisassembleInfo) -> "dis.DisassemblerResult | None":
        try:
            start = 0
            while start < 10 and bytes(info.read_memory(1, start)) in ASF_PREFIXES:
                start += 1
            if bytes(info.read_memory(1, start)) != b"\x8f":
                return None
            code = bytes(info.read_memory(5, start))
        except gdb.MemoryError:
            return None
        if code in ASF_OPCODES:
            return dis.DisassemblerResult(start + len(code), ASF_OPCODES[code])
        is_memory_form = code[4] < 0xC0 and code[4] & 0x38 == 0
        if code[1] & 0x9F != 0x89 or code[2:4] != b"\x78\x12" or not is_memory_form:
            return None
        stand_in = AsfStandIn(info)
        stand_in.opcode_address = info.address + start + 3
        result: dis.DisassemblerResult
        result = dis.builtin_disassemble(stand_in)  # type: ignore[func-returns-value, assignment]
        text = result.string.replace("vfrczps", "release").replace(",%xmm0", "")
        text = text.replace("xmm0,XMMWORD", "BYTE")
        return dis.DisassemblerResult(result.length, text)


for asf_architecture in gdb.architecture_names():
    if asf_architecture.startswith("i386"):
        dis.register_disassembler(AsfDisassembler("ASF"), asf_architecture)  # type: ignore[arg-type]
