"""A program written against a release keeps working."""

import json

import pytest
from interface import describe, signature
from plants import FIXTURES, ball_certifier


def breaks(released, current):
    """The released arguments that moved, changed or went, and the new ones that a call needs."""

    def positional(arguments):
        return [argument for argument in arguments if argument.startswith("positional")]

    placed = positional(current)
    moved = [old for index, old in enumerate(positional(released)) if placed[index:][:1] != [old]]
    gone = [old for old in released if old not in current]
    needed = [new for new in current if new not in released and "=" not in new and new[:3] != "var"]
    return sorted({*moved, *gone, *needed})


@pytest.mark.parametrize("record", sorted(FIXTURES.glob("interface_*.json")), ids=lambda p: p.stem)
def test_every_released_name_and_argument_is_still_there(record):
    released, current = json.loads(record.read_text("utf-8")), describe()
    assert [name for name in released if name not in current] == []
    changes = {name: breaks(arguments, current[name]) for name, arguments in released.items()}
    assert {name: found for name, found in changes.items() if found} == {}


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, new=2, *, newer=3, c=4: None, False),
        (lambda a, new=2, b=1, *, c=4: None, True),
        (lambda a, b=2, *, c=4: None, True),
        (lambda a, *, b=1, c=4: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=4, new: None, True),
    ],
)
def test_what_counts_as_a_break(later, is_break):
    assert bool(breaks(signature(lambda a, b=1, *, c=4: None), signature(later))) == is_break


def test_the_attributes_that_no_signature_shows_are_still_there():
    certifier = ball_certifier()
    assert (len(certifier.labels), certifier.looks_ahead) == (1, False)
