package lbfspark.plugin.shims

import java.io.Closeable
import java.nio.ByteBuffer

import scala.util.Try

import org.apache.spark.sql.connector.read.Scan

import lbfspark.plugin.shims.Reflection.call

/** An Iceberg scan, seen by reflection so that the plugin compiles without Iceberg. */
final class IcebergScan(scan: Scan) {
  import IcebergScan._

  /** As planned. */
  lazy val files: Seq[File] = items(call(scan, "tasks")).map(new File(_))

  /** A column's name can pass to another column, and its id can't. */
  def column(name: String): Option[Column] = {
    // Its jar for Spark 4.1 has the second name.
    val schema = Try(call(scan, "expectedSchema")).getOrElse(call(scan, "projection"))
    items(call(schema, "columns"))
      .filter(call(_, "name") == name)
      .map(field => Column(call(field, "fieldId"), call(field, "type").toString, field.toString))
      .headOption
  }

  /** Reads the manifests again, now with their statistics, and holds one file's at a time. */
  def describeFiles[A](describe: File => A): Seq[A] = {
    val tasks = call(call(call(scan, "scan"), "includeColumnStats"), "planFiles")
    val described = Vector.newBuilder[A]
    try
      tasks
        .asInstanceOf[java.lang.Iterable[AnyRef]]
        .forEach(task => described += describe(new File(task)))
    finally tasks.asInstanceOf[Closeable].close()
    described.result()
  }

  def keeping(isWanted: File => Boolean): Scan = {
    val narrow = Reflection.shallowCopy(scan)
    call(narrow, "resetTasks", java.util.Arrays.asList(files.filter(isWanted).map(_.task): _*))
    narrow
  }
}

object IcebergScan {
  case class Column(id: AnyRef, kind: String, description: String)

  /** A data file. Iceberg never writes to a name twice. */
  final class File(private[shims] val task: AnyRef) {
    private val file = call(task, "file")

    val path: String = call(file, "path").toString
    def bytes: Long = call(file, "fileSizeInBytes").asInstanceOf[Long]
    def isParquet: Boolean = call(file, "format").toString == "PARQUET"

    def deletes: Seq[String] =
      items(call(task, "deletes"))
        .map(each => s"${call(each, "path")} ${call(each, "recordCount")}")
        .sorted

    def lowest(column: Column): Option[ByteBuffer] = statistic("lowerBounds", column)
    def highest(column: Column): Option[ByteBuffer] = statistic("upperBounds", column)
    def mayHaveNulls(column: Column): Boolean =
      statistic[java.lang.Long]("nullValueCounts", column).forall(_ > 0)

    private def statistic[A](name: String, column: Column): Option[A] =
      Option(call(file, name).asInstanceOf[java.util.Map[AnyRef, A]]).flatMap(all =>
        Option(all.get(column.id)))
  }

  private def items(list: AnyRef) = list.asInstanceOf[java.util.List[AnyRef]].toArray.toVector
}
