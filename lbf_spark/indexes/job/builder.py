"""Build an index, or bring it up to date by reading only the files that it lacks."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial, reduce
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.errors import LbfError
from lbf_spark.filter.keyring import Keyring
from lbf_spark.indexes import growth, model
from lbf_spark.indexes.card import IndexCard
from lbf_spark.indexes.growth import Draft
from lbf_spark.indexes.job import sampling, worker
from lbf_spark.indexes.job.folder import IndexFolder
from lbf_spark.indexes.job.table import IndexedTable
from lbf_spark.indexes.manifest import VERSION, Damaged, FileFacts, Manifest, Opened
from lbf_spark.indexes.model import Model
from lbf_spark.indexes.settings import Settings
from lbf_spark.indexes.shards import Shard
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.shipping import sealed_keys, storage

_ENTRIES_PER_TASK = 8 << 20


def update(
    table: IndexedTable,
    output: str,
    options: Mapping[str, Any],
    secret: Secret,
    probe: DataFrame | None,
) -> IndexCard:
    """`options` are the fields of `Settings` that were given. The others stay as they are."""
    storage.require_outside(table.spark, output, table.scan.folders)
    folder = IndexFolder(table.spark, f"{output.rstrip('/')}/{table.index_name}")
    before = _newest(folder, secret, has_every_option=len(options) == len(fields(Settings)))
    settings = (before.manifest.settings if before else Settings()).changed(options)
    wanted = Manifest(
        table.name, table.address, table.columns, settings, reader_options=table.scan.options
    )
    keeps_other_files = bool(before and table.scan.is_part and _is_wider(before.manifest, wanted))
    if keeps_other_files:  # From now on the index is of the whole folder.
        wanted = replace(wanted, address=(table.address[0], table.scan.root), reader_options={})
    keeps_other_files |= bool(before and table.scan.is_past)
    if not (before and _can_grow(before, wanted)):
        if keeps_other_files:
            raise LbfError(
                f"The index {folder.path} must be made anew, and has files that this table lacks: "
                "index the whole table."
            )
        before = Opened(wanted, Keyring.derive(secret), True, 0)
    return _Run(table, folder, secret, probe).grow(before, wanted, keeps_other_files)


def _newest(folder: IndexFolder, secret: Secret, has_every_option: bool) -> Opened | None:
    try:
        return folder.newest(secret)
    except Damaged:
        if has_every_option:
            return None
        raise


def _is_wider(index: Manifest, wanted: Manifest) -> bool:
    """Whether it may have been made from other files than those that are asked for now."""

    def source(each: Manifest) -> object:
        options = {name: text for name, text in each.reader_options.items() if name != "schema"}
        return options.get("path") or each.address, options

    return source(index) != source(wanted)


def _can_grow(before: Opened, wanted: Manifest) -> bool:
    def basis(index: Manifest) -> object:
        return index.settings, [column.reading for column in index.columns]

    is_current = before.is_of_newest_secret and before.version == VERSION
    return is_current and basis(before.manifest) == basis(wanted)


class _Run:
    def __init__(
        self, table: IndexedTable, folder: IndexFolder, secret: Secret, probe: DataFrame | None
    ) -> None:
        self._table, self._folder, self._secret, self._probe = table, folder, secret, probe
        self._progress = session.of(table.spark).progress()

    def grow(self, before: Opened, wanted: Manifest, keeps_other_files: bool) -> IndexCard:
        table, index = self._table, before.manifest
        with self._folder.undone_on_failure():
            with self._progress.step("checking the index"):
                index = index if keeps_other_files else index.keeping(table.files)
                index = self._folder.without_damaged_parts(index)
            new = table.reliable([name for name in table.files if name not in index.files])
            if new:
                index = self._with_files(index, new, before.keyring)
                changed = table.files.keys() - table.files_now().keys()  # While they were read
                index = index.keeping(index.files.keys() - changed)
            index = replace(
                index,
                table=table.name,
                address=wanted.address,
                reader_options=wanted.reader_options,
            )
            after = replace(before, manifest=index)
            if index != before.manifest or not before.manifest_bytes:
                after = replace(after, manifest_bytes=self._folder.publish(index, before.keyring))
        self._folder.delete_unused(self._secret)
        seconds = sum(self._progress.timings.values())
        files = max(table.file_count, len(index.files))
        return IndexCard.of(self._folder.path, after, files, len(new), seconds)

    def _with_files(self, index: Manifest, new: list[str], keyring: Keyring) -> Manifest:
        rows, marks = self._table.rows(new), [self._table.files[name].mark for name in new]
        with self._progress.step(f"counting the rows of {len(new):,} file(s)"):
            counts = sampling.row_counts(rows, marks)
        with self._progress.step("learning where the keys lie"):
            learned, strays = self._learn(index, rows, marks, counts)
        cuts = [self._table.cut(name, count) for name, count in zip(new, counts, strict=True)]
        drafts = growth.drafts(index, dict(zip(new, cuts, strict=True)), learned, strays)
        ticket = sealed_keys.issue(self._table.spark, self._secret, keyring, for_jvm=False)
        job = worker.Job(drafts, marks, cuts, self._folder.run_prefix, ticket)
        with self._progress.step(f"indexing {sum(counts):,} rows"):
            notes = [
                json.loads(note)
                for note in self._write(job, self._table.numbered_rows(new), sum(counts))
            ]
        shards = {note["number"]: Shard(**note["shard"]) for note in notes if "shard" in note}
        tallied = _tallied(notes, counts, len(_merged_shards(drafts)))
        files = (
            replace(f, block_rows=cut.block_rows) for f, cut in zip(tallied, cuts, strict=True)
        )
        return growth.grown(index, learned, drafts, shards, dict(zip(new, files, strict=True)))

    def _learn(
        self, index: Manifest, rows: DataFrame, marks: list[int], counts: list[int]
    ) -> tuple[Model, int]:
        """The model, and about how many keys it leaves outside its regions."""
        total, first = sum(counts), self._table.fields[0]
        if not (index.settings.learns and total):
            return Model((), tuple(each.share for each in index.regions), index.frontier), total
        sample, newest = sampling.of_files(rows, first, marks, counts)
        probe = None if self._probe is None else sampling.of_probe(self._probe, first)
        files_per_key = (len(index.files) + len(marks)) / (index.keys + total)
        stray_bits = growth.stray_bits(index, total) + math.log2(files_per_key)
        learned = model.learn(index, counts, sample, newest, probe, stray_bits)
        return learned, math.ceil(total * learned.stray_share(*sample))

    def _write(self, job: worker.Job, rows: DataFrame, count: int) -> list[str]:
        def mapped(frame: DataFrame, work: Any, schema: str) -> DataFrame:
            function: Any = partial(work, job)
            return frame.mapInArrow(function, schema)

        parts = [mapped(rows, worker.route_keys, worker.ENTRY_SCHEMA)]
        if merged := _merged_shards(job.drafts):
            contents = self._folder.contents([shard.name for shard in merged])
            parts.append(mapped(contents, worker.route_merged, worker.ENTRY_SCHEMA))
        entries = count + sum(shard.entries for shard in merged)
        busy = min(session.of(self._table.spark).cores(), entries // growth.SHARD_ENTRIES + 1)
        tasks = max(busy, entries // _ENTRIES_PER_TASK)
        by_shard = reduce(lambda one, other: one.union(other), parts).repartition(tasks, "shard")
        by_shard = by_shard.sortWithinPartitions("shard")
        return self._folder.write_parts(mapped(by_shard, worker.write_shards, worker.OUTPUT_SCHEMA))


def _merged_shards(drafts: list[Draft]) -> list[Shard]:
    return [shard for draft in drafts for keys in draft.merged for shard, _ in keys.placed()]


def _tallied(notes: list[Any], counts: list[int], merged_shards: int) -> list[FileFacts]:
    """A key that went missing on the way would lose its row in every query, so all are counted."""
    nothing = [0] * (len(counts) + 1)
    tally = next((note for note in notes if "keys" in note), {"keys": nothing, "nulls": nothing})
    pairs = list(zip(tally["keys"], tally["nulls"], strict=True))
    if [keys + nulls for keys, nulls in pairs] != [*counts, merged_shards]:
        raise LbfError("A file changed while it was read, so the index is as it was: run it again.")
    return [FileFacts(keys, nulls > 0) for keys, nulls in pairs[:-1]]
