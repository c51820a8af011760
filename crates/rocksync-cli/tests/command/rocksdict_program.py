"""Another program's use of RocksDB: rocksdict_program.py write|crash|read PATH STYLE FAMILY...

Rows pass through standard input and output as lines of family, hex key and hex value.
"""

import os
import sys

from rocksdict import (
    AccessType,
    BlockBasedOptions,
    DBCompactionStyle,
    DBCompressionType,
    Options,
    Rdict,
    SliceTransform,
)

action, path, style, *families = sys.argv[1:]


def options(family: str) -> Options:
    chosen = Options(raw_mode=True)
    chosen.create_if_missing(True)
    chosen.create_missing_column_families(True)
    if family == "users":
        table = BlockBasedOptions()
        table.set_format_version(4)
        table.set_bloom_filter(10, False)
        chosen.set_block_based_table_factory(table)
        chosen.set_compression_type(DBCompressionType.zstd())
        chosen.set_prefix_extractor(SliceTransform.create_max_len_prefix(4))
    elif family == "events":
        chosen.set_compression_type(DBCompressionType.lz4())
        chosen.set_compaction_style(DBCompactionStyle.universal())
    return chosen


db = Rdict(
    path,
    options("default"),
    {family: options(family) for family in families},
    AccessType.with_ttl(86_400) if style == "ttl" else AccessType.read_write(),
)
handles = {family: db.get_column_family(family) for family in families}
if action == "read":
    for family, handle in handles.items():
        for key, value in handle.items():
            assert isinstance(key, bytes)
            print(family, key.hex(), value.hex(), sep=",")
else:
    for line in sys.stdin:
        name, key_hex, value_hex = line.rstrip("\n").split(",")
        handles[name][bytes.fromhex(key_hex)] = bytes.fromhex(value_hex)
if action == "crash":
    # With no flush, the rows are in the WAL alone.
    os._exit(0)
for handle in handles.values():
    handle.flush()
