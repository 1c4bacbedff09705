/* Formatted output on COM1. */
#include <stdarg.h>

#include "internal.h"

#define COM1_DATA 0x3f8
#define COM1_FIFO_CONTROL 0x3fa
#define COM1_LINE_CONTROL 0x3fb
#define COM1_LINE_STATUS 0x3fd
#define FIFO_ENABLE 0x01
#define FIFO_SIZE 16
#define EIGHT_BITS 0x03
#define FIFO_EMPTY 0x20

void init_console(void)
{
	out8(COM1_LINE_CONTROL, EIGHT_BITS);
	out8(COM1_FIFO_CONTROL, FIFO_ENABLE);
}

static void put_byte(char byte)
{
	static unsigned room;

	while (!room)
		room = in8(COM1_LINE_STATUS) & FIFO_EMPTY ? FIFO_SIZE : 0;
	room--;
	out8(COM1_DATA, byte);
}

static void put(char character)
{
	if (character == '\n')
		put_byte('\r');
	put_byte(character);
}

static void put_number(uint64_t number, unsigned base)
{
	if (number >= base)
		put_number(number / base, base);
	put("0123456789abcdef"[number % base]);
}

void print(const char *format, ...)
{
	static bool busy;
	va_list arguments;

	while (__atomic_test_and_set(&busy, __ATOMIC_ACQUIRE))
		pause();
	va_start(arguments, format);
	for (; *format; format++) {
		unsigned longs = 0;

		if (*format != '%') {
			put(*format);
			continue;
		}
		while (*++format == 'l')
			longs++;
		if (*format == 's') {
			for (const char *text = va_arg(arguments, const char *); *text; text++)
				put(*text);
		} else if (*format == 'u' || *format == 'x') {
			put_number(longs == 2 ? va_arg(arguments, unsigned long long) :
				   longs == 1 ? va_arg(arguments, unsigned long) :
						va_arg(arguments, unsigned),
				   *format == 'u' ? 10 : 16);
		} else {
			put(*format);
		}
	}
	va_end(arguments);
	__atomic_clear(&busy, __ATOMIC_RELEASE);
}
