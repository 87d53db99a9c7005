package lbfspark.plugin.filters

import scala.util.Random

import org.junit.jupiter.api.Assertions.{assertEquals, assertTrue}
import org.junit.jupiter.api.Test

/** Whatever is done to save room, the spans that a scan skips by still hold every value. */
class ValuesTest {
  private def numbers(dice: Random, count: Int): Seq[Any] = Seq.fill(count)(
    Seq(dice.nextLong(), dice.nextInt(50).toLong, Long.MinValue, Long.MaxValue)(dice.nextInt(4)))

  private def texts(dice: Random, count: Int): Seq[Any] =
    Seq.fill(count)(dice.nextBytes(Seq(0, 1, 3, 9000)(dice.nextInt(4))))

  private def assertHeld(values: Seq[Any], spans: Seq[Span], seed: Int): Unit =
    assertTrue(values.forall(value => spans.exists(_.meets(Span(value, value)))), s"Seed $seed")

  @Test def mergedSummariesHoldEveryValueInBoundedRoom(): Unit = {
    val kinds = for (seed <- 0 until 60) yield {
      val dice = new Random(seed)
      val make = if (seed % 3 == 0) numbers _ else texts _
      val parts = Seq.fill(1 + dice.nextInt(3))(make(dice, dice.nextInt(700)))
      val merged = parts.map(_.foldLeft(ValueSummary.empty)(_ + _)).reduce(_ merge _)
      assertHeld(parts.flatten, merged.spans.get, seed)
      val bytes = merged.spans.get.map(_.low).collect { case text: Array[Byte] => text.length }
      assertTrue(bytes.sum <= (1 << 20))
      merged.getClass
    }
    assertEquals(2, kinds.distinct.size)
  }

  @Test def aVeryLongTextIsNotKept(): Unit = {
    val unknown = ValueSummary.empty + new Array[Byte](1 << 20)
    assertEquals(None, (ValueSummary.empty + Array[Byte](1)).merge(unknown).spans)
    assertEquals(None, (unknown + Array[Byte](1)).spans)
  }

  @Test def coarserSpansHoldEveryValue(): Unit = for (seed <- 0 until 400) {
    val dice = new Random(seed)
    val values = (if (seed % 2 == 0) numbers _ else texts _)(dice, 1 + dice.nextInt(60))
    val most = 2 + dice.nextInt(9)
    val spans = Span.coarsened(Span.union(values.map(value => Span(value, value))), most)
    assertHeld(values, spans, seed)
    assertTrue(spans.size <= most)
    assertTrue(spans.zip(spans.tail).forall { case (a, b) => Span.order.lt(a.high, b.low) })
  }
}
