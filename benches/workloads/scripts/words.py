"""Usage: words.py ROUNDS. Makes up texts, counts their words and compares the commonest."""

import sys


def text(seed: int) -> str:
    words = []
    for _ in range(2000):
        seed = (seed * 1103515245 + 12345) % 2**31
        words.append("".join("etaoin"[(seed >> 3 * k) % 6] for k in range(2, 4 + seed % 5)))
    return " ".join(words)


def distance(a: str, b: str) -> int:
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b):
            row.append(min(above[j + 1] + 1, row[j] + 1, above[j] + (x != y)))
    return row[-1]


for number in range(int(sys.argv[1])):
    counts: dict[str, int] = {}
    for word in text(number).split():
        counts[word] = counts.get(word, 0) + 1
    common = sorted(counts, key=lambda word: (-counts[word], word))[:40]
    print(common[0], sum(distance(a, b) for a in common for b in common))
