package lbfspark.plugin.rules

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.execution.LogicalRDD

/** PySpark's `createDataFrame` of a list. The twin of python_rows.py, which supplies `identity`. */
object PythonRows {
  private val Lineage = Seq.fill(3)("MapPartitionsRDD") ++ Seq("PythonRDD", "ParallelCollectionRDD")
  private val PickleHeader = 11
  @volatile var identity: Array[Byte] = Array.empty

  def isList(leaf: LogicalPlan): Boolean = leaf match {
    case rows: LogicalRDD if identity.nonEmpty =>
      val rdds = lineage(rows.rdd, Lineage.size)
      rdds.map(_.getClass.getSimpleName) == Lineage && command(rdds(3)).startsWith(identity.toSeq, PickleHeader)
    case _ => false
  }

  private def lineage(rdd: RDD[_], most: Int): List[RDD[_]] =
    rdd :: (if (most > 1 && rdd.dependencies.size == 1) lineage(rdd.dependencies.head.rdd, most - 1) else Nil)

  private def command(python: RDD[_]): Seq[Byte] = {
    val field = python.getClass.getDeclaredField("func")
    field.setAccessible(true)
    val function = field.get(python)
    function.getClass.getMethod("command").invoke(function).asInstanceOf[Seq[Byte]]
  }
}
