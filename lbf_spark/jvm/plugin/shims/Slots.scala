package org.apache.spark.lbf // The scheduler is private to Spark's own package.

import org.apache.spark.SparkContext
import org.apache.spark.scheduler.TaskSchedulerImpl

object Slots {

  /** How many more tasks could run at this moment. */
  def idle(context: SparkContext): Int = context.taskScheduler match {
    case scheduler: TaskSchedulerImpl =>
      val all = context.maxNumConcurrentTasks(context.resourceProfileManager.defaultResourceProfile)
      (all - scheduler.runningTasksByExecutors.values.sum).max(0)
    case _ => 0
  }
}
