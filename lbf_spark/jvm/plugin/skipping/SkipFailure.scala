package lbfspark.plugin.skipping

import java.io.IOException
import java.util.concurrent.ConcurrentHashMap

import scala.util.control.NonFatal

import org.slf4j.LoggerFactory

/** A failure of skipping, after which everything is read. Another library's version can be one. */
object SkipFailure {
  private val warned = ConcurrentHashMap.newKeySet[Long]()

  private val BadBytes = Set("InvalidProtocolBufferException", "FileFormatException")

  def unapply(error: Throwable): Option[Throwable] =
    Some(error).filter(_ => NonFatal(error) || error.isInstanceOf[LinkageError])

  /**
   * Every attempt of a task must give the same rows. So a failure of the storage, which the next
   * attempt may not meet, fails this one, as it would in Spark's own reading of the same footer.
   */
  def isOfTheStorage(error: Throwable): Boolean =
    if (error.getCause != null) isOfTheStorage(error.getCause)
    else if (BadBytes(error.getClass.getSimpleName)) false
    else error.isInstanceOf[IOException] || error.isInstanceOf[InterruptedException]

  /** Once for a scan in each JVM, however many of its files fail. */
  def warn(scan: SkipMetrics, error: Throwable): Unit = if (warned.add(scan.bytes.id))
    LoggerFactory.getLogger(getClass).warn(s"lbf-spark could not skip data, and reads it: $error")
}
