package org.apache.spark.lbf // Spark's RPC is private to its own package.

import java.lang.ref.WeakReference
import java.nio.ByteBuffer
import java.util.UUID

import scala.collection.concurrent.TrieMap
import scala.collection.mutable

import org.apache.spark.SparkEnv
import org.apache.spark.network.util.JavaUtils
import org.apache.spark.rpc.{RpcCallContext, RpcEndpoint, RpcEndpointRef, RpcEnv}
import org.apache.spark.util.RpcUtils

/** An object on the driver that answers tasks, for as long as something else refers to it. */
trait DriverEndpoint[Message, Reply] {
  private val id = UUID.randomUUID.toString

  def receive(message: Message): Reply

  final def reference: DriverEndpointRef[Message, Reply] = {
    Dispatcher.register(id, this)
    DriverEndpointRef(Dispatcher.name, id)
  }
}

/** Travels in a task, which reaches the endpoint through it. */
case class DriverEndpointRef[Message, Reply](dispatcher: String, id: String) {
  def ask(message: Message): Reply = Dispatcher.decode[Reply](
    Dispatcher.connectTo(dispatcher).askSync[Array[Byte]](id -> Dispatcher.encode(message)))
}

/**
 * The one Spark endpoint behind all of ours. Messages cross it as bytes, since Spark's RPC threads
 * can't load the plugin's classes.
 */
private object Dispatcher {
  val name = s"lbf-${UUID.randomUUID}"

  private val endpoints = TrieMap[String, WeakReference[DriverEndpoint[Any, Any]]]()
  private val listening = mutable.WeakHashMap[RpcEnv, Unit]()
  private val connections = TrieMap[String, (SparkEnv, RpcEndpointRef)]()

  def register(id: String, endpoint: DriverEndpoint[_, _]): Unit = listening.synchronized {
    for ((old, collected) <- endpoints if collected.get == null) endpoints -= old
    endpoints(id) = new WeakReference(endpoint.asInstanceOf[DriverEndpoint[Any, Any]])
    val env = SparkEnv.get.rpcEnv // A notebook can stop its SparkContext and start another.
    listening.getOrElseUpdate(env, env.setupEndpoint(name, new Listener(env)))
  }

  def connectTo(dispatcher: String): RpcEndpointRef = {
    val env = SparkEnv.get
    if (!connections.get(dispatcher).exists(_._1 eq env)) {
      connections(dispatcher) = env -> RpcUtils.makeDriverRef(dispatcher, env.conf, env.rpcEnv)
    }
    connections(dispatcher)._2
  }

  def encode(value: Any): Array[Byte] = JavaUtils.bufferToArray(serializer.serialize(value))

  def decode[A](bytes: Array[Byte]): A =
    serializer.deserialize[Any](ByteBuffer.wrap(bytes), getClass.getClassLoader).asInstanceOf[A]

  private def serializer = SparkEnv.get.closureSerializer.newInstance()

  private final class Listener(override val rpcEnv: RpcEnv) extends RpcEndpoint {
    override def receiveAndReply(context: RpcCallContext): PartialFunction[Any, Unit] = {
      case (id: String, message: Array[Byte]) =>
        val endpoint = endpoints
          .get(id)
          .flatMap(held => Option(held.get))
          .getOrElse(sys.error("lbf-spark: this task's query has ended"))
        context.reply(encode(endpoint.receive(decode[Any](message))))
    }
  }
}
