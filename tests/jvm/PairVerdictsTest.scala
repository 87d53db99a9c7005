package lbfspark.plugin.execution

import scala.util.Random

import org.apache.spark.sql.execution.metric.SQLMetric
import org.apache.spark.sql.execution.vectorized.OnHeapColumnVector
import org.apache.spark.sql.types.{BooleanType, LongType}
import org.apache.spark.sql.vectorized.{ColumnarBatch, ColumnVector}
import org.junit.jupiter.api.Assertions.{assertEquals, assertTrue}
import org.junit.jupiter.api.Test

class PairVerdictsTest {
  private def isMember(key: Long) = key % 3 == 0

  private def batches(keys: Seq[Long], size: Int) = keys.grouped(size).map { some =>
    val Seq(values, verdicts) = Seq(LongType, BooleanType).map(new OnHeapColumnVector(size, _))
    for ((key, row) <- some.zipWithIndex) {
      values.putLong(row, key)
      verdicts.putBoolean(row, isMember(key))
    }
    new ColumnarBatch(Array[ColumnVector](values, verdicts), some.size)
  }

  private def kept(rows: Seq[Long], judged: Seq[Long], dice: Random): Seq[Long] = {
    val pair = new PairVerdicts(Array(0), Array(LongType), new SQLMetric("sum"))
    pair(batches(rows, 1 + dice.nextInt(9)), batches(judged, 1 + dice.nextInt(9))).flatMap { batch =>
      (0 until batch.numRows).filter(batch.column(2).getBoolean).map(batch.column(0).getLong)
    }.toVector
  }

  @Test def noMemberIsDroppedWhenTheReadersDisagree(): Unit = for (seed <- 0 until 300) {
    val dice = new Random(seed)
    val rows = Vector.fill(60)(dice.nextInt(30).toLong)
    assertEquals(rows.filter(isMember), kept(rows, rows, dice))
    val at = dice.nextInt(rows.size)
    for (judged <- Seq(rows.patch(at, Nil, 1), rows.patch(at, Seq(1L), 0), rows.take(at))) {
      val passed = kept(rows, judged, dice)
      assertEquals(rows.filter(isMember), passed.filter(isMember))
      assertTrue(passed.startsWith(rows.take(at).filter(isMember)))
    }
  }
}
