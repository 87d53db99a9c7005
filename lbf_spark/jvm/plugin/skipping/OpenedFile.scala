package lbfspark.plugin.skipping

import java.io.Closeable

import org.apache.spark.sql.catalyst.InternalRow

import lbfspark.plugin.shims.Reflection

/** The iterator that a file format's reader gives. */
object OpenedFile {

  /** Delta maps Spark's iterator to mark the deleted rows, by the numbers that Spark gives them. */
  def layers(opened: Iterator[InternalRow]): Seq[AnyRef] = opened +: Reflection.captured(opened)

  def close(opened: Iterator[InternalRow]): Unit =
    layers(opened).collectFirst { case file: Closeable => file }.foreach(_.close())
}
