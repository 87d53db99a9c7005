package lbfspark.plugin.filters

import org.apache.spark.sql.execution.vectorized.ConstantColumnVector
import org.apache.spark.sql.types.{BooleanType, DataType}
import org.apache.spark.sql.vectorized.{ColumnarBatch, ColumnVector}

/**
 * A column that says which rows of a scan's batch pass a filter. The key is in these `fields`, of
 * these `kinds`. Nothing is tested until a row's verdict is read, and then the keys from that row
 * on are tested together. Where the scan's own predicates leave few rows, each is tested by itself.
 */
final class Verdicts(tester: Tester, fields: Array[Int], kinds: Array[DataType])
    extends ConstantColumnVector(1, BooleanType) {
  private val filter = tester.filter
  private val isOneInteger = Keys.areOneInteger(kinds)
  private val integers = new IntegerBatch(kinds.head.defaultSize)
  private val slotOfRow = new Array[Int](Keys.Batch)
  private val encoding = Some(filter).collect {
    case encoded: TestsEncodedKeys if encoded.takesEncodedKeys && BatchEncoder.supports(kinds) =>
      (new BatchEncoder(kinds), encoded)
  }
  private var columns: Array[ColumnVector] = _
  private var found: Array[Boolean] = _
  private var batch: ColumnarBatch = _
  private var rows, asked, from, until = 0
  private var hasNulls, isByRow = false

  def turnTo(next: ColumnarBatch): Unit = {
    isByRow = asked * Verdicts.MostRowsForEachAsked < rows || !filter.gainsFromBatches
    batch = next
    rows = next.numRows
    columns = fields.map(next.column)
    hasNulls = columns.exists(_.hasNull)
    asked = 0
    until = 0
  }

  // This runs for every row, and is kept small so that the JVM inlines it.
  override def getBoolean(row: Int): Boolean = {
    asked += 1
    if (row >= from && row < until) ofTested(row) else ofUntested(row)
  }

  private def ofTested(row: Int): Boolean = {
    val slot = slotOfRow(row - from)
    if (slot == Verdicts.NullKey) tester.countedNull()
    else tester.isResting || tester.countedInBatch(found(slot), slot)
  }

  private def ofUntested(row: Int): Boolean =
    if (isNull(row)) tester.countedNull()
    else if (isByRow && isOneInteger) tester.test(integers.at(columns(0), row))
    else if (isByRow) { read(row); tester.getAsBoolean }
    else tester.isResting || { testFrom(row); ofTested(row) }

  private def testFrom(first: Int): Unit = {
    from = first
    until = rows.min(first + Keys.Batch)
    found = encoding match {
      case Some((encoder, members)) if encoder.encode(columns, from, until, slotOfRow) =>
        members.containsAll(encoder.messages)
      case _ => if (isOneInteger) testIntegers() else testOthers()
    }
  }

  private def testIntegers(): Array[Boolean] = {
    val count = until - from
    integers.read(columns(0), from, count, slotOfRow)
    val slots = if (filter.hashesKeys) integers.mergeRuns(count, slotOfRow) else count
    filter.containsAll(integers.keys, slots)
  }

  private def testOthers(): Array[Boolean] = {
    var (row, slot) = (from, 0)
    while (row < until) {
      if (isNull(row)) slotOfRow(row - from) = Verdicts.NullKey
      else {
        read(row)
        filter.queue()
        slotOfRow(row - from) = slot
        slot += 1
      }
      row += 1
    }
    filter.containsQueued()
  }

  private def isNull(row: Int): Boolean = hasNulls && BatchEncoder.isNull(columns, row)

  private def read(row: Int): Unit = filter.reader.read(batch.getRow(row), fields, kinds)
}

private object Verdicts {
  final val NullKey = -1
  private final val MostRowsForEachAsked = 3 // A key in a batch costs a third of one by itself.
}
