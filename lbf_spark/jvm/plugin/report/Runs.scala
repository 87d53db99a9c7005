package lbfspark.plugin.report

import org.apache.spark.sql.catalyst.expressions.Expression
import org.apache.spark.sql.execution.metric.SQLMetric

/**
 * A filter, for people. `signature` tells the same filter in another plan of the same DataFrame.
 */
case class Label(
    source: String,
    sourceKeys: String,
    target: String,
    targetKeys: String,
    note: String,
    signature: Any) {
  def text(keys: Seq[Expression]): String = s"lbf_probe(${keys.mkString(", ")}) from $source"
}

/** A plan node that applies a filter. */
trait Labelled {
  def label: Label
}

case class Run(kind: String, bytes: Long, ranges: Int, tested: SQLMetric, kept: SQLMetric)

/** Recent probes, for `lbf.explain`: `write`, `show` and `count` each run a plan of their own. */
object Runs {
  private val Remembered = 256
  private val recent = new java.util.LinkedHashMap[Label, Run]() {
    override def removeEldestEntry(eldest: java.util.Map.Entry[Label, Run]): Boolean =
      size > Remembered
  }

  def record(label: Label, run: Run): Unit = synchronized {
    recent.remove(label)
    recent.put(label, run)
  }

  def last(label: Label): Option[Run] = synchronized(Option(recent.get(label)))
}
