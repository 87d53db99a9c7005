package lbfspark.plugin.filters

import org.apache.spark.sql.execution.vectorized.OnHeapColumnVector
import org.apache.spark.sql.vectorized.ColumnVector

/**
 * Reads keys of one integer, `width` bytes wide, from a scan's column. Each row's entry in `slots`
 * says where its key is in `keys`. The common columns have a loop each, which the JVM compiles for
 * that kind alone.
 */
private final class IntegerBatch(width: Int) {
  val keys = new Array[Long](Keys.Batch)

  def at(column: ColumnVector, row: Int): Long = BatchEncoder.longAt(column, row, width)

  def read(column: ColumnVector, from: Int, count: Int, slots: Array[Int]): Unit = {
    System.arraycopy(IntegerBatch.OwnSlots, 0, slots, 0, count)
    column match {
      case _ if column.hasNull => readAny(column, from, count, slots)
      case onHeap: OnHeapColumnVector if width == 8 => readLongs(onHeap, from, count)
      case onHeap: OnHeapColumnVector if width == 4 => readInts(onHeap, from, count)
      case _ => readAny(column, from, count, slots)
    }
  }

  /** Rows of one key often lie together. This gives them one slot, and gives the slots' number. */
  def mergeRuns(count: Int, slots: Array[Int]): Int = {
    var row, slot = 0
    var last = keys(0)
    while (row < count) {
      if (slots(row) != Verdicts.NullKey) {
        val key = keys(row)
        val difference = key ^ last
        slot += ((difference | -difference) >>> 63).toInt // 1 unless it is 0, with no branch
        keys(slot) = key
        slots(row) = slot
        last = key
      }
      row += 1
    }
    slot + 1
  }

  private def readLongs(column: OnHeapColumnVector, from: Int, count: Int): Unit = {
    val out = keys
    var row = 0
    while (row < count) { out(row) = column.getLong(from + row); row += 1 }
  }

  private def readInts(column: OnHeapColumnVector, from: Int, count: Int): Unit = {
    val out = keys
    var row = 0
    while (row < count) { out(row) = column.getInt(from + row); row += 1 }
  }

  private def readAny(column: ColumnVector, from: Int, count: Int, slots: Array[Int]): Unit = {
    var row = 0
    while (row < count) {
      if (column.isNullAt(from + row)) slots(row) = Verdicts.NullKey
      else keys(row) = at(column, from + row)
      row += 1
    }
  }
}

private object IntegerBatch {
  private val OwnSlots = Array.range(0, Keys.Batch)
}
