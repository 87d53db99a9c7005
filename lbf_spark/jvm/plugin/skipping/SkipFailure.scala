package lbfspark.plugin.skipping

import java.util.concurrent.ConcurrentHashMap

import scala.util.control.NonFatal

import org.slf4j.LoggerFactory

/** A failure of skipping, after which everything is read. Another library's version can be one. */
object SkipFailure {
  private val warned = ConcurrentHashMap.newKeySet[Long]()

  def unapply(error: Throwable): Option[Throwable] =
    Some(error).filter(_ => NonFatal(error) || error.isInstanceOf[LinkageError])

  /** Once for a scan in each JVM, however many of its files fail. */
  def warn(scan: SkipMetrics, error: Throwable): Unit = if (warned.add(scan.bytes.id))
    LoggerFactory.getLogger(getClass).warn(s"lbf-spark could not skip data, and reads it: $error")
}
