package lbfspark.common

import scala.util.Random

import org.junit.jupiter.api.Assertions.assertArrayEquals
import org.junit.jupiter.api.Test

/** This count picks a key's region, so a wrong one would lose rows. */
class SortedTest {
  @Test def shortAndLongListsAreCountedAlike(): Unit = for (size <- 0 to 130) {
    val dice = new Random(size)
    val ends = Array(Long.MinValue, Long.MaxValue, 0L, -1L)
    val sorted = (ends.take(size) ++ Array.fill(size - ends.length)(dice.nextLong())).sorted
    val keys = ends ++ sorted.flatMap(value => Seq(value - 1, value, value + 1))
    val expected = keys.map(key => sorted.count(_ < key).toLong)
    val counts = new Array[Long](keys.length)
    Sorted.countBelowEach(sorted, keys, keys.length, counts)
    assertArrayEquals(expected, counts)
    assertArrayEquals(expected, keys.map(Sorted.countBelow(sorted, _).toLong))
  }
}
