package org.apache.spark.lbf // Spark's RPC is private to its own package.

import java.security.SecureRandom
import java.util.UUID

import scala.collection.mutable

import org.apache.spark.SparkEnv
import org.apache.spark.rpc.{RpcCallContext, RpcEndpoint, RpcEnv}
import org.apache.spark.util.RpcUtils

import lbfspark.Keyring

/** Names one filter's key without holding it, so it can travel in a task. */
case class Ticket(server: String, salt: String) {
  def redeem(): Array[Byte] = Keyring.hkdf(KeyServer.fetch(server), salt.getBytes("UTF-8"), Array.empty, 16)
}

/**
 * Keeps one random key in the driver's memory, and gives it to executors over Spark's RPC. Tasks,
 * broadcasts, properties and files are all stored or logged somewhere, and this is not.
 */
object KeyServer {
  private val name = s"lbf-${UUID.randomUUID}"
  private lazy val key = {
    val bytes = new Array[Byte](32)
    new SecureRandom().nextBytes(bytes)
    bytes
  }
  private val serving = mutable.WeakHashMap[RpcEnv, Unit]()
  private val fetched = mutable.Map[String, Array[Byte]]()

  def issue(): Ticket = serving.synchronized {
    val env = SparkEnv.get.rpcEnv
    serving.getOrElseUpdate(env, env.setupEndpoint(name, new RpcEndpoint {
      override val rpcEnv: RpcEnv = env
      override def receiveAndReply(context: RpcCallContext): PartialFunction[Any, Unit] = {
        case _ => context.reply(key)
      }
    }))
    Ticket(name, UUID.randomUUID.toString)
  }

  private[lbf] def fetch(server: String): Array[Byte] = if (server == name) key else fetched.synchronized {
    val env = SparkEnv.get
    fetched.getOrElseUpdate(server, RpcUtils.makeDriverRef(server, env.conf, env.rpcEnv).askSync[Array[Byte]]("key"))
  }
}
