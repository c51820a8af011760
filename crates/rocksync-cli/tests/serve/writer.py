"""Writes and flushes a RocksDB database without a pause, until it reads "close".

Each line of input is answered with the number of steps that have returned, once at
least one more flush has happened.
"""

import sys
import threading
import time

from rocksdict import Options, Rdict, WriteBatch

STEPS_PER_FLUSH = 60

path, logs = sys.argv[1:]
options = Options(raw_mode=True)
if logs == "keep-logs":
    options.set_wal_ttl_seconds(3600)
db = Rdict(path, options)
steps = 0
closing = threading.Event()
flushed = threading.Event()


def write() -> None:
    global steps
    while not closing.is_set():
        batch = WriteBatch(raw_mode=True)
        batch.put(b"%016d" % steps, b"value")
        if steps % 5 == 4:
            batch.delete(b"%016d" % (steps - 3))
        db.write(batch)
        steps += 1
        if steps % STEPS_PER_FLUSH == 0:
            db.flush()
        elif steps % STEPS_PER_FLUSH == 10:
            flushed.set()
        time.sleep(0.001)


writer = threading.Thread(target=write, daemon=True)
writer.start()
for line in sys.stdin:
    flushed.clear()
    flushed.wait()
    if line.strip() == "close":
        closing.set()
        writer.join()
        db.close()
    print(steps, flush=True)
