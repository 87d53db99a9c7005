package lbfspark.plugin.formats

import scala.collection.mutable
import scala.concurrent.{ExecutionContext, Future, blocking}

import org.apache.hadoop.fs.{FileStatus, Path}
import org.apache.spark.TaskContext
import org.apache.spark.lbf.{DriverEndpoint, DriverEndpointRef}
import org.apache.spark.sql.execution.datasources.HadoopFsRelation

/**
 * Tells a task whether files are still as they were when its plan was made. One plan can serve many
 * actions, and a file can be overwritten between two. The driver looks once for each stage.
 */
final class FileWatch(@transient private val areUnchanged: () => Boolean) extends Serializable {
  @transient private val onDriver = new FileWatch.Looker(areUnchanged)
  private val driver: DriverEndpointRef[(Int, Int), Option[Boolean]] = onDriver.reference

  def areUnchangedFor(task: TaskContext): Boolean = {
    def answer = driver.ask((task.stageId(), task.stageAttemptNumber()))
    Iterator.continually(answer.orElse { Thread.sleep(FileWatch.PollMillis); None }).flatten.next()
  }
}

object FileWatch {
  private val PollMillis = 20L

  /** These files must keep their stamps. */
  def of(table: HadoopFsRelation, stamps: Map[Path, FileStamp]): FileWatch = new FileWatch(() => {
    val files = stamps.keys.toSeq.map(new FileStatus(0, false, 0, 0, 0, _))
    val now = FileStamp.now(table, files)
    stamps.forall { case (file, stamp) => now.get(file).contains(stamp) }
  })

  /** It answers None while it looks, since Spark's RPC threads must not wait for a store. */
  private final class Looker(areUnchanged: () => Boolean)
      extends DriverEndpoint[(Int, Int), Option[Boolean]] {
    private val looks = mutable.Map[(Int, Int), Future[Boolean]]()

    override def receive(stage: (Int, Int)): Option[Boolean] = synchronized {
      val look =
        looks.getOrElseUpdate(stage, Future(blocking(areUnchanged()))(ExecutionContext.global))
      look.value.map(_.getOrElse(false))
    }
  }
}
