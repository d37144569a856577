"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that no label can steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
