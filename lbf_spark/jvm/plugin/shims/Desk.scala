package org.apache.spark.lbf // Spark's RPC is private to its own package.

import java.lang.ref.WeakReference
import java.util.UUID

import scala.collection.concurrent.TrieMap
import scala.collection.mutable

import org.apache.spark.SparkEnv
import org.apache.spark.rpc.{RpcCallContext, RpcEndpoint, RpcEndpointRef, RpcEnv}
import org.apache.spark.util.RpcUtils

/**
 * Something on the driver that tasks can ask. Questions and answers are made of JDK and Scala
 * classes only, since Spark's RPC threads can't load ours.
 */
trait Desk {
  private[lbf] val id: String = UUID.randomUUID.toString

  def answer(question: Any): Any
}

/** Where a task finds a desk. It answers for as long as the driver holds that desk. */
case class Address(server: String, id: String) {
  def ask(question: Any): Any = Desk.reach(server).askSync[AnyRef]((id, question))
}

object Desk {
  private val server = s"lbf-${UUID.randomUUID}"
  private val desks = TrieMap[String, WeakReference[Desk]]()
  private val serving = mutable.WeakHashMap[RpcEnv, Unit]()
  private val reached = TrieMap[String, (SparkEnv, RpcEndpointRef)]()

  def open(desk: Desk): Address = {
    for ((id, old) <- desks if old.get == null) desks -= id
    desks(desk.id) = new WeakReference(desk)
    serve()
    Address(server, desk.id)
  }

  /** A notebook can stop its SparkContext and start another. */
  private def serve(): Unit = serving.synchronized {
    val env = SparkEnv.get.rpcEnv
    serving.getOrElseUpdate(env, env.setupEndpoint(server, new Endpoint(env)))
  }

  private[lbf] def reach(name: String): RpcEndpointRef = {
    val env = SparkEnv.get
    if (!reached.get(name).exists(_._1 eq env)) {
      reached(name) = env -> RpcUtils.makeDriverRef(name, env.conf, env.rpcEnv)
    }
    reached(name)._2
  }

  private final class Endpoint(override val rpcEnv: RpcEnv) extends RpcEndpoint {
    override def receiveAndReply(context: RpcCallContext): PartialFunction[Any, Unit] = {
      case (id: String, question) =>
        val desk = desks.get(id).flatMap(held => Option(held.get))
        context.reply(
          desk.getOrElse(sys.error("lbf-spark: this task's query has ended")).answer(question))
    }
  }
}
