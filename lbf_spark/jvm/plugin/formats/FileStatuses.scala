package lbfspark.plugin.formats

import java.io.FileNotFoundException

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.sql.catalyst.util.CaseInsensitiveMap
import org.apache.spark.sql.execution.datasources.HadoopFsRelation
import org.apache.spark.sql.lbf.Internals

/** Asks the store about some of a table's files. */
private object FileStatuses {
  private val Threads = 16
  private val OptionsThatPickFiles = Seq("pathGlobFilter", "modifiedBefore", "modifiedAfter")

  /**
   * A folder is listed only if the table is all of it. A query that names or picks its files may
   * read one of 60,000. A file that is gone is left out.
   */
  def now(table: HadoopFsRelation, files: Seq[Path]): Map[Path, FileStatus] = {
    val conf = table.sparkSession.sessionState.newHadoopConfWithOptions(table.options)
    val picksFiles = OptionsThatPickFiles.exists(CaseInsensitiveMap(table.options).contains)
    val named = table.location.rootPaths.toSet
    val places = files.map(file => if (picksFiles || named(file)) file else file.getParent).distinct
    val found =
      Internals.inParallel(places.toVector.map(at => at -> at.getFileSystem(conf)), Threads) {
        case (place, system) =>
          try system.listStatus(place).toSeq
          catch { case _: FileNotFoundException => Nil }
      }
    found.flatten.map(file => file.getPath -> file).toMap
  }
}
