package lbfspark.plugin.filters

import java.util.Arrays

import org.apache.spark.sql.execution.vectorized.{OnHeapColumnVector, WritableColumnVector}
import org.apache.spark.sql.types._
import org.apache.spark.sql.vectorized.ColumnVector
import org.apache.spark.unsafe.Platform

import lbfspark.common.Buffers
import lbfspark.crypto.Messages

/**
 * Encodes keys of texts and integers as `KeyDigester` does, but straight from a scan's vectors. If
 * the key is one column that the reader keeps in a dictionary, each entry is encoded once.
 */
private final class BatchEncoder(kinds: Array[DataType]) {
  import BatchEncoder._

  val messages = new Messages
  private val texts = kinds.map(kind => if (kind == StringType) new Texts else null)
  private val textColumns = kinds.indices.filter(texts(_) != null)
  // A number has eight bytes, and a text that is not last has four for its length.
  private val fixedBytes = 8 * kinds.count(_ != StringType) + 4 * kinds.init.count(_ == StringType)
  private val rows, cursors = new Array[Int](Keys.Batch)
  private val widths = kinds.map(_.defaultSize)
  private var slotOfId = Array.emptyIntArray
  private val idOfSlot = new Array[Int](Keys.Batch)

  /**
   * Notes each row's message in `slots`, from 0, or -1 for a key with a NULL. False if the keys are
   * too long to hold.
   */
  def encode(columns: Array[ColumnVector], from: Int, until: Int, slots: Array[Int]): Boolean =
    (columns match {
      case Array(only: OnHeapColumnVector) if !only.hasDictionary =>
        copyAtOnce(only, from, until, slots)
      case _ => false
    }) || interleave(columns, from, until, slots)

  /**
   * A text alone is its own encoding, and readers lay texts end to end. False if this one didn't.
   */
  private def copyAtOnce(texts: OnHeapColumnVector, from: Int, until: Int, slots: Array[Int]) = {
    val hasNulls = texts.hasNull
    var row = from
    while (row < until - 1 && hasNulls && texts.isNullAt(row)) row += 1
    val start = texts.getArrayOffset(row)
    var count, end, longest, gaps = 0
    row = from
    while (row < until) {
      if (hasNulls && texts.isNullAt(row)) slots(row - from) = -1
      else {
        val length = texts.getArrayLength(row)
        gaps |= texts.getArrayOffset(row) - (start + end)
        longest = Math.max(longest, length)
        end += length
        slots(row - from) = count
        count += 1
        messages.ends(count) = end
      }
      row += 1
    }
    messages.count = count
    val fits = gaps == 0 && longest <= LongestText && end <= Messages.CAPACITY
    if (fits && end > 0) texts.arrayData.getByteBuffer(start, end).get(messages.bytes, 0, end)
    fits
  }

  /** A column at a time, so that each loop reads one kind of vector. */
  private def interleave(columns: Array[ColumnVector], from: Int, until: Int, slots: Array[Int]) = {
    val count = chooseRows(columns, from, until, slots)
    messages.count = count
    val fits = textColumns.forall(at => texts(at).load(columns(at), rows, count)) && layOut(count)
    for (at <- columns.indices if fits)
      if (texts(at) == null) putNumbers(columns(at), widths(at), count)
      else putTexts(texts(at), hasLength = at < columns.length - 1, count)
    fits
  }

  /** Fills `rows` with the row that each message is made from, and gives their number. */
  private def chooseRows(columns: Array[ColumnVector], from: Int, until: Int, slots: Array[Int]) = {
    val ids = columns match {
      case Array(only: WritableColumnVector) if only.hasDictionary => only.getDictionaryIds
      case _ => null
    }
    val hasNulls = columns.exists(_.hasNull)
    var count = 0
    var row = from
    while (row < until) {
      val slot =
        if (hasNulls && isNull(columns, row)) Verdicts.NullKey
        else if (ids == null) count
        else slotFor(ids.getDictId(row), count)
      if (slot == count) {
        rows(count) = row
        count += 1
      }
      slots(row - from) = slot
      row += 1
    }
    count
  }

  /** An entry of `slotOfId` counts only if its slot agrees, so it need never be cleared. */
  private def slotFor(id: Int, count: Int): Int = {
    if (id >= slotOfId.length) slotOfId = Arrays.copyOf(slotOfId, 2 * id + 1)
    if (slotOfId(id) >= count || idOfSlot(slotOfId(id)) != id) {
      slotOfId(id) = count
      idOfSlot(count) = id
    }
    slotOfId(id)
  }

  /** Sets each message's bounds, and its cursor to its start. False if there is no room. */
  private def layOut(count: Int): Boolean = {
    val ends = messages.ends
    Arrays.fill(ends, 1, count + 1, fixedBytes)
    for (at <- textColumns) {
      val lengths = texts(at).lengths
      var slot = 0
      while (slot < count) { ends(slot + 1) += lengths(slot); slot += 1 }
    }
    var slot = 0
    while (slot < count) { ends(slot + 1) += ends(slot); slot += 1 }
    System.arraycopy(ends, 0, cursors, 0, count)
    ends(count) <= Messages.CAPACITY
  }

  private def putNumbers(column: ColumnVector, width: Int, count: Int): Unit = {
    val out = Buffers.littleEndian(messages.bytes)
    var slot = 0
    while (slot < count) {
      out.putLong(cursors(slot), longAt(column, rows(slot), width))
      cursors(slot) += 8
      slot += 1
    }
  }

  private def putTexts(column: Texts, hasLength: Boolean, count: Int): Unit = {
    val out = Buffers.littleEndian(messages.bytes)
    var slot = 0
    while (slot < count) {
      val length = column.lengths(slot)
      val start = if (hasLength) cursors(slot) + 4 else cursors(slot)
      if (hasLength) out.putInt(cursors(slot), length)
      System.arraycopy(column.bytes, column.starts(slot), messages.bytes, start, length)
      cursors(slot) = start + length
      slot += 1
    }
  }
}

/** Where some rows of a column of texts lie in one array. */
private final class Texts {
  var bytes: Array[Byte] = _
  val starts, lengths = new Array[Int](Keys.Batch)
  private var copies = Array.emptyByteArray

  /** False if a text is too long. */
  def load(column: ColumnVector, rows: Array[Int], count: Int): Boolean = column match {
    case plain: OnHeapColumnVector if !plain.hasDictionary => pointInto(plain, rows, count)
    case _ => copyFrom(column, rows, count)
  }

  private def pointInto(column: OnHeapColumnVector, rows: Array[Int], count: Int) = {
    bytes = column.arrayData.getByteBuffer(0, 0).array
    var slot, longest = 0
    while (slot < count) {
      starts(slot) = column.getArrayOffset(rows(slot))
      lengths(slot) = column.getArrayLength(rows(slot))
      longest = Math.max(longest, lengths(slot))
      slot += 1
    }
    longest <= BatchEncoder.LongestText
  }

  private def copyFrom(column: ColumnVector, rows: Array[Int], count: Int): Boolean = {
    var slot, end = 0
    while (slot < count) {
      val text = column.getUTF8String(rows(slot))
      val length = text.numBytes
      if (length > BatchEncoder.LongestText || end + length > Messages.CAPACITY) return false
      if (end + length > copies.length) copies = Arrays.copyOf(copies, 2 * (end + length))
      text.writeToMemory(copies, Platform.BYTE_ARRAY_OFFSET.toLong + end)
      starts(slot) = end
      lengths(slot) = length
      end += length
      slot += 1
    }
    bytes = copies
    true
  }
}

private object BatchEncoder {
  final val LongestText = 1000 // So that 64 of them make a key that a built filter takes

  def supports(kinds: Array[DataType]): Boolean =
    !Keys.areOneInteger(kinds) &&
      kinds.forall(kind => kind == StringType || Keys.isInteger(kind))

  def longAt(column: ColumnVector, row: Int, width: Int): Long =
    if (width == 8) column.getLong(row)
    else if (width == 4) column.getInt(row)
    else if (width == 2) column.getShort(row)
    else column.getByte(row)

  def isNull(columns: Array[ColumnVector], row: Int): Boolean = {
    var at = 0
    while (at < columns.length && !columns(at).isNullAt(row)) at += 1
    at < columns.length
  }
}
