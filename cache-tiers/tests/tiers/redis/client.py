"""Reads and invalidates a cache's entries, knowing only what docs/redis.md says.

    client.py MANUAL PORT single|cluster PREFIX NAME read|invalidate KEY

It has its own Redis and MessagePack, so that the tests need only Python.
"""
import binascii
import io
import json
import socket
import sys


def call(port, *words):
    words = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    with socket.create_connection(("127.0.0.1", port)) as server:
        server.sendall(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words))
        reply = server.makefile("rb")
        line = reply.readline().strip()
        if line.startswith(b"-MOVED"):
            return call(int(line.rsplit(b":", 1)[1]), *words)
        if line.startswith(b"-"):
            raise RuntimeError(line)
        if line.startswith(b"$"):
            return None if line == b"$-1" else reply.read(int(line[1:]))
        return int(line[1:])


def unpack(data):
    first = data.read(1)[0]
    if first < 0x80:
        return first
    if first < 0x90:
        return {unpack(data): unpack(data) for _ in range(first - 0x80)}
    if first < 0xA0:
        return [unpack(data) for _ in range(first - 0x90)]
    if first < 0xC0:
        return data.read(first - 0xA0).decode()
    if first == 0xC0:
        return None
    if 0xCC <= first <= 0xCF:
        return int.from_bytes(data.read(1 << (first - 0xCC)), "big")
    raise ValueError(f"MessagePack type {first:#x} is beyond this reader")


def escape(text, more=b""):
    special = b"%{}*?[]\\" + more
    return b"".join(bytes([b]) if 32 < b < 127 and b not in special else b"%%%02X" % b for b in text.encode())


manual, port, topology, prefix, cache, action, key = sys.argv[1:]
port, key = int(port), bytes([0xA0 + len(key.encode())]) + key.encode()


def name(kind, of, rest=None):
    if topology == "single":
        return b"%s:{%s}:%s" % (escape(prefix), escape(cache), kind if rest is None else kind + b":" + rest)
    part = binascii.crc_hqx(of, 0) & 0xFF
    return b"%s:%s:{%s:%03o}%s" % (escape(prefix), kind, escape(cache, b":"), part, rest or b"")


def read():
    epoch = call(port, "GET", name(b"epoch", key)) or b""
    entry = call(port, "GET", name(b"e", key, key))
    if entry is None or not entry[3:11].startswith(epoch[:4]):
        return None
    rest = io.BytesIO(entry[11:])
    if entry[:3] == b"ct\x02":
        _written, stale, tags = unpack(rest)
        if 0 <= call(port, "PTTL", name(b"e", key, key)) <= stale:
            return None
        for tag, stamp in tags.items():
            held = call(port, "GET", name(b"t", b"\xc1tag:" + tag.encode(), tag.encode())) or b""
            if not held.startswith(stamp.to_bytes(8, "big")):
                return None
    return unpack(rest)


if action == "read":
    print(json.dumps(read()))
else:
    with open(manual, encoding="utf-8") as page:
        script = page.read().split("```lua")[1].split("```")[0]
    call(port, "EVAL", script, 3, name(b"e", key, key), name(b"l", key, key), name(b"versions", key), key)
