package lbfspark.plugin.gathering

import java.util.concurrent.{CompletableFuture, TimeUnit}

/**
 * How long a probe side may wait for its build side. Waiting costs only the time of the task slots
 * that stand idle. It ends once those have lost the `slotNanos` that the filter could save at most,
 * so a wrong guess costs about as much again. It lasts at least `leastNanos`.
 */
case class WaitBudget(slotNanos: Double, leastNanos: Double) {
  import WaitBudget._

  def isSpent: Boolean = slotNanos <= 0 && leastNanos <= 0

  def afterATick(idleSlots: Int): WaitBudget =
    WaitBudget(slotNanos - idleSlots.toDouble * TickNanos, leastNanos - TickNanos)

  /** Calls `stop` when the budget is spent, unless the wait `isOver` before. It holds no thread. */
  def countDown(idleSlots: () => Int, isOver: () => Boolean, stop: () => Unit): Unit =
    if (isSpent) stop()
    else
      nextTick.execute { () =>
        if (!isOver()) afterATick(idleSlots()).countDown(idleSlots, isOver, stop)
      }
}

object WaitBudget {
  private val TickNanos = 100000000L
  private val nextTick = CompletableFuture.delayedExecutor(TickNanos, TimeUnit.NANOSECONDS)
}
