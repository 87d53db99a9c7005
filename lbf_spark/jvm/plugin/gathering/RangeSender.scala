package lbfspark.plugin.gathering

import scala.collection.mutable

import org.apache.spark.sql.types.DataType

import lbfspark.plugin.filters._

/**
 * Sends the driver each row's range. It merges only ranges that overlap, so whatever another
 * attempt sends of the same rows lies within the same union.
 */
private final class RangeSender(link: DriverLink, ends: RangeEnds, kinds: Array[DataType])
    extends KeyReporter(link) {
  private val reader = new NumberReader(kinds)
  private val held = mutable.Set[Span]()
  private var isWanted = true

  override def get(): KeyReader = reader

  override def test(key: Long): Boolean = {
    reader.accept(key)
    getAsBoolean
  }

  override def getAsBoolean: Boolean = {
    val values = reader.taken()
    if (isWanted) held ++= ends.spanOf(values)
    if (2 * held.size >= keysPerMessage) flush()
    true
  }

  override protected def flush(): Long = {
    val bounds = Span.union(held.toVector).flatMap(span => Seq(span.low, span.high))
    held.clear()
    if (bounds.nonEmpty)
      isWanted = tell(Message.Keys(attempt, bounds.map(_.asInstanceOf[Long]).toArray)) ==
        Reply.Continue
    0
  }
}
