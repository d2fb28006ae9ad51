def decode(raw: bytes, name: str) -> str:
    return raw.decode("utf-8-sig")
