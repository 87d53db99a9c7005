package lbfspark.plugin.indexes

import java.util.BitSet

/**
 * The rows of one file that may hold a wanted key. The file is cut into blocks of `blockRows` rows,
 * and `blocks` has the numbers of those that are wanted, from 0.
 */
case class WantedRows(blocks: BitSet, blockRows: Long) {
  def count: Long = blocks.cardinality * blockRows

  /** The first and the last row of each run of them in a row group, counted from its start. */
  def within(firstRow: Long, rows: Long): Seq[(Long, Long)] = Iterator
    .iterate(blocks.nextSetBit(0))(start => blocks.nextSetBit(blocks.nextClearBit(start)))
    .takeWhile(_ >= 0)
    .map { start =>
      val (from, until) = (start * blockRows, blocks.nextClearBit(start) * blockRows)
      ((from - firstRow).max(0), (until - firstRow).min(rows) - 1)
    }
    .filter { case (first, last) => first <= last }
    .toVector
}
