"""SeqC for one HDAWG core, small enough to be compiled anew for each block.

SeqC inlines every function and cannot index an array at run time. So each program is written
once, in a decision tree, and the order is packed into constants that the loop shifts out.
"""

from collections.abc import Callable, Sequence

from dfs_drivers.common.lowering import Lowered, Step
from dfs_pulses.arrays import Ints
from dfs_pulses.errors import InputError

MAX_INSTRUCTIONS = 16_384
_WORDS = 6  # constants a leaf; the compiler's time grows with the square of the number of leaves
_WORD_BITS = 30  # and a leading 1 that marks the end, in a positive 32-bit register
_BRANCH, _SPARE = 7, 200  # instructions of an if with its else, and of all that is fixed
_WAIT = "waitDigTrigger(1);"


class Core:
    """Writes the SeqC that plays one core's lowered programs in any order.

    If it `waits_each_shot` for Trig 1, it chooses the shot first. No branch then lies between the
    trigger and the first sample, so all cores begin at once.
    """

    def __init__(self, lowered: Lowered, waits_each_shot: bool = False) -> None:
        self._waits_each_shot = waits_each_shot
        wait = ("waitWave();", _WAIT) if waits_each_shot else ()
        programs = [(*wait, *map(_play, steps)) for steps in lowered.programs]
        # Sorted, programs with the same beginning are neighbours, and can share it.
        self._programs = sorted(set(programs))
        rank = {program: n for n, program in enumerate(self._programs)}
        self._ranks = [rank[program] for program in programs]
        self._bits = max(1, (len(rank) - 1).bit_length())
        self._body = _choose(self._programs, 0, share_heads=not waits_each_shot)
        self._waves = [
            f"assignWaveIndex(1, placeholder({len(wave)}, true, false), "
            f"2, placeholder({len(wave)}, true, false), {n});"
            for n, wave in enumerate(lowered.waves)
        ]

    def max_shots(self) -> int:
        """The most shots whose order fits the sequencer. Raises InputError if none do."""
        used = _SPARE + _cost(self._body) + max(map(_cost, self._programs)) + 4 * len(self._waves)
        if used > MAX_INSTRUCTIONS:
            raise InputError(
                f"the programs need about {used} sequencer instructions, and {MAX_INSTRUCTIONS} "
                "fit; use fewer pulses or signals"
            )
        leaves = (MAX_INSTRUCTIONS - used) // (2 * _WORDS + _BRANCH)
        return 1 + leaves * _WORDS * (_WORD_BITS // self._bits)

    def source(self, order: Ints, triggered: bool) -> str:
        """The program for this `order` (shots,). If `triggered`, it first waits for Trig 1."""
        first, *rest = (self._ranks[program] for program in order.tolist())
        lines = [*self._waves]
        loop = self._body
        if rest and len(self._programs) > 1:
            lines += ["var setting = 0;", "var leaf = 0;", "var w0 = 1;"]
            lines += [f"var w{n} = 0;" for n in range(1, _WORDS)]
            loop = [*self._next_setting(rest), *loop]
        if triggered and not self._waits_each_shot:
            lines.append(_WAIT)
        # No branch comes before the first sample, so all cores begin at once. From then on the
        # sequencer decides the next shot while the one before is still playing.
        lines += self._programs[first]
        if rest:
            lines += [f"repeat ({len(rest)}) {{", *_indent(loop), "}"]
        return "\n".join([*lines, "waitWave();", ""])

    def _next_setting(self, ranks: list[int]) -> list[str]:
        words, size = [], _WORD_BITS // self._bits
        for at in range(0, len(ranks), size):
            word = 1
            for rank in reversed(ranks[at : at + size]):
                word = word << self._bits | rank
            words.append(word)

        def load(leaf: int) -> list[str]:
            return [f"w{n} = {word};" for n, word in enumerate(words[leaf * _WORDS :][:_WORDS])]

        refill = [*_tree(load, 0, -(-len(words) // _WORDS)), "leaf = leaf + 1;"]
        shift = [*(f"w{n} = w{n + 1};" for n in range(_WORDS - 1)), f"w{_WORDS - 1} = 0;"]
        return [
            *_if("w0 == 1", [*shift, *_if("w0 == 0", refill)]),
            f"setting = w0 & {2**self._bits - 1};",
            f"w0 = w0 >> {self._bits};",
        ]


def _play(step: Step) -> str:
    if step.wave is not None:
        return f"executeTableEntry({step.wave});"
    return f"{'playZero' if step.zero else 'playHold'}({step.samples});"


def _choose(programs: Sequence[tuple[str, ...]], first: int, share_heads: bool) -> list[str]:
    """Code that plays programs[setting - first], with what they share written once."""
    if len(programs) == 1:
        return list(programs[0])
    head = _shared(programs) if share_heads else 0
    tail = _shared([program[head:][::-1] for program in programs])
    rests = [program[head : len(program) - tail] for program in programs]
    # Split where the first step differs, as near the middle as that allows.
    splits = [n for n in range(1, len(rests)) if rests[n][:1] != rests[n - 1][:1]]
    split = min(splits, key=lambda n: abs(2 * n - len(rests)), default=len(rests) // 2)
    low = _choose(rests[:split], first, share_heads)
    high = _choose(rests[split:], first + split, share_heads)
    branch = _if(f"setting < {first + split}", low, high)
    return [*programs[0][:head], *branch, *programs[0][len(programs[0]) - tail :]]


def _shared(programs: Sequence[tuple[str, ...]]) -> int:
    same = [len(set(steps)) == 1 for steps in zip(*programs, strict=False)]
    return [*same, False].index(False)


def _tree(leaf: Callable[[int], list[str]], start: int, stop: int) -> list[str]:
    if stop - start == 1:
        return leaf(start)
    middle = (start + stop) // 2
    return _if(f"leaf < {middle}", _tree(leaf, start, middle), _tree(leaf, middle, stop))


def _if(condition: str, then: list[str], otherwise: Sequence[str] = ()) -> list[str]:
    rest = ["} else {", *_indent(otherwise)] if otherwise else []
    return [f"if ({condition}) {{", *_indent(then), *rest, "}"]


def _indent(lines: Sequence[str]) -> list[str]:
    return ["  " + line for line in lines]


def _cost(lines: Sequence[str]) -> int:
    """At least the instructions that these lines compile to."""
    costs = {"if (": _BRANCH, "play": 3, "wait": 3, "exec": 1}
    return sum(costs.get(line.lstrip()[:4], 0) for line in lines)
