package lbfspark.plugin.shims

import scala.util.Try

/** Reads an Iceberg scan by reflection, so that the plugin compiles without Iceberg. */
object Iceberg {

  /** Each data file with its delete files. Iceberg never writes to a name twice. */
  def files(scan: AnyRef): Seq[Any] = items(call(scan, "tasks")).map { task =>
    val deletes = items(call(task, "deletes")).map(file =>
      s"${call(file, "path")} ${call(file, "recordCount")}")
    (call(call(task, "file"), "path").toString, deletes.sorted)
  }

  /** A column's name can pass to another column. */
  def fieldId(scan: AnyRef, name: String): String = {
    // Its jar for Spark 4.1 has the second name.
    val schema = Try(call(scan, "expectedSchema")).getOrElse(call(scan, "projection"))
    items(call(schema, "columns")).filter(call(_, "name") == name).mkString
  }

  private def items(list: AnyRef) = list.asInstanceOf[java.util.List[AnyRef]].toArray.toSeq

  private def call(target: AnyRef, name: String): AnyRef = {
    val classes = Iterator.iterate[Class[_]](target.getClass)(_.getSuperclass).takeWhile(_ != null)
    val method = (target.getClass.getMethods.iterator ++ classes.flatMap(_.getDeclaredMethods))
      .find(method => method.getName == name && method.getParameterCount == 0)
      .get
    method.setAccessible(true)
    method.invoke(target)
  }
}
