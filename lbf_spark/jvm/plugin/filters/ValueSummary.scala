package lbfspark.plugin.filters

/**
 * The values of one key column, in a bounded number of bytes. Keys other than one integer reach the
 * driver only as digests, so their columns' domains are made from these.
 */
sealed trait ValueSummary {
  import ValueSummary._

  /** Together they hold every value. None if nothing is known. */
  def spans: Option[Seq[Span]]

  final def +(value: Any): ValueSummary = (this, value) match {
    case (_, text: Array[Byte]) if text.length > LongestText => Unknown
    case (Listed(values, bytes), _) => listing(values :+ value, bytes + bytesOf(value))
    case (Between(Span(low, high)), _) =>
      if (Span.order.lt(value, low)) Between(Span(value, high))
      else if (Span.order.gt(value, high)) Between(Span(low, value))
      else this
    case (Unknown, _) => Unknown
  }

  final def merge(other: ValueSummary): ValueSummary = (this, other) match {
    case (_, Unknown) | (Unknown, _) => Unknown
    case (_, Listed(values, _)) => values.foldLeft(this)(_ + _)
    case (_: Listed, _: Between) => other.merge(this)
    case (_: Between, Between(ends)) => this + ends.low + ends.high
  }
}

object ValueSummary {
  private val MostBytes = 1 << 20
  private val BytesEach = 32
  private val LongestText = 16 << 10

  case class Listed(values: Vector[Any], bytes: Long) extends ValueSummary {
    override def spans: Option[Seq[Span]] = Some(values.map(value => Span(value, value)))
  }

  /** There were too many to list. */
  case class Between(ends: Span) extends ValueSummary {
    override def spans: Option[Seq[Span]] = Some(Seq(ends))
  }

  /** One was too long to keep. */
  case object Unknown extends ValueSummary {
    override def spans: Option[Seq[Span]] = None
  }

  val empty: ValueSummary = Listed(Vector.empty, 0)

  private def listing(values: Vector[Any], bytes: Long) =
    if (bytes <= MostBytes) Listed(values, bytes)
    else Between(Span(values.min(Span.order), values.max(Span.order)))

  private def bytesOf(value: Any) = value match {
    case text: Array[Byte] => BytesEach + text.length
    case _ => BytesEach
  }
}
