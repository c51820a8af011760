"""An Oxigraph store that is written or read: oxigraph_program.py write|read PATH

`read` prints every quad. `write` adds quads 0, 1, 2 and so on, and answers each line of input with
how many it has added:

    await N       hurries until it has added N
    backup PATH   copies the store at this instant
    pause         stops adding
    remove N      removes quad N
"""

import sys
import threading
import time

from pyoxigraph import DefaultGraph, Literal, NamedNode, Quad, Store

action, path = sys.argv[1:]
store = Store(path)
if action == "read":
    for found in store:
        print(found)
    sys.exit()


def quad(number: int) -> Quad:
    return Quad(
        NamedNode(f"urn:subject:{number}"),
        NamedNode("urn:says"),
        Literal(f"a text too long to fit in a key, number {number}"),
        NamedNode("urn:graph") if number % 2 else DefaultGraph(),
    )


added = 0
awaited = 0
between_writes = threading.Lock()
paused = threading.Event()


def add_quads() -> None:
    global added
    while not paused.wait(0 if added < awaited else 0.05):
        with between_writes:
            store.add(quad(added))
            added += 1
            # Each flush frees a log, which Oxigraph then writes over.
            if added % 40 == 0:
                store.flush()


writer = threading.Thread(target=add_quads, daemon=True)
writer.start()
for line in sys.stdin:
    match line.split():
        case ["await", count]:
            awaited = int(count)
            while added < awaited:
                time.sleep(0.01)
        case ["backup", target]:
            with between_writes:
                store.backup(target)
        case ["pause"]:
            paused.set()
            writer.join()
        case ["remove", number]:
            store.remove(quad(int(number)))
    print(added, flush=True)
