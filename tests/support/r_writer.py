"""The bytes of R's saveRDS, for what rdata cannot write: haven's columns and deferred text."""

import struct

_SYMBOL, _PAIR, _CHARACTERS, _INTEGERS, _REALS, _STRINGS, _LIST = 1, 2, 9, 13, 14, 16, 19
_ALTREP, _NIL = 238, 254
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8 = 0x100, 0x200, 0x400, 0x8000


def _words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def _text(text):
    return _words(_CHARACTERS | _UTF8, len(text.encode())) + text.encode()


def _vector(kind, items, attributes):
    kind |= (_HAS_ATTRIBUTES if attributes else 0) | (_IS_OBJECT if "class" in attributes else 0)
    body = _words(kind, len(items)) + b"".join(items)
    for name, value in attributes.items():
        body += _words(_PAIR | _HAS_TAG, _SYMBOL) + _text(name) + value
    return body + _words(_NIL) if attributes else body


def _real(value):
    """NA is a NaN that ends in 1954, and haven puts a tag's letter before that."""
    if isinstance(value, str):
        return _words(0x7FF00000 | ord(value[1]), 1954)
    return _words(0x7FF00000, 1954) if value != value else struct.pack(">d", value)


def reals(values, **attributes):
    return _vector(_REALS, [_real(value) for value in values], attributes)


def integers(values):
    return _vector(_INTEGERS, [_words(-(2**31) if v != v else v) for v in values], {})


def strings(texts):
    return _vector(_STRINGS, [_text(text) for text in texts], {})


def labelled(values, labels, **declared):
    classes = ["haven_labelled", "vctrs_vctr", "double"]
    classes = ["haven_labelled_spss", *classes] if declared else classes
    named = reals(labels, names=strings(labels.values()))
    return reals(values, labels=named, **declared, **{"class": strings(classes)})


def deferred_text(numbers):
    """What as.character() leaves until the text is needed."""
    kind = b"".join(_words(_PAIR, _SYMBOL) + _text(name) for name in ("deferred_string", "base"))
    kind += _words(_PAIR) + integers([_STRINGS]) + _words(_NIL)
    return _words(_ALTREP) + kind + _words(_PAIR) + numbers + integers([0]) + _words(_NIL)


def write(path, columns, rows):
    attributes = {"names": strings(columns), "class": strings(["data.frame"])}
    attributes["row.names"] = integers([float("nan"), -rows])
    header = b"X\n" + _words(3, 0x40300, 0x30500, 5) + b"UTF-8"
    path.write_bytes(header + _vector(_LIST, list(columns.values()), attributes))
    return path
