"""The range coder: docs/format/entropy.md."""


class RangeDecoder:
    def __init__(self, data, models):
        self.bytes = iter(data)
        self.chances = [32768] * models
        self.counts = [0] * models
        first = bytes(next(self.bytes, 0) for _ in range(4))
        self.code = min(int.from_bytes(first, "big"), 0xFFFFFFFE)
        self.span = 0xFFFFFFFF

    def bit_with(self, chance):
        split = (self.span * chance) >> 16
        bit = int(self.code >= split)
        if bit:
            self.code, self.span = self.code - split, self.span - split
        else:
            self.span = split
        while self.span < 2**24:
            self.code, self.span = (self.code << 8) | next(self.bytes, 0), self.span << 8
        return bit

    def bit(self, model):
        chance, count = self.chances[model], self.counts[model]
        bit = self.bit_with(chance)
        target = 16 if bit else 65520
        self.chances[model] += ((target - chance) * (65536 // (count + 2))) >> 16
        self.counts[model] = min(count + 1, 126)
        return bit
