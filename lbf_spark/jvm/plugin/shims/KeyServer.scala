package org.apache.spark.lbf // Spark's RPC is private to its own package.

import java.security.SecureRandom
import java.util.UUID

import scala.collection.concurrent.TrieMap
import scala.collection.mutable

import org.apache.spark.SparkEnv
import org.apache.spark.rpc.{RpcCallContext, RpcEndpoint, RpcEnv}
import org.apache.spark.util.RpcUtils

import lbfspark.Keyring

/** Names one filter's key without holding it, so it can travel in a task. */
case class Ticket(server: String, id: String, salt: Option[String]) {
  def redeem(): Array[Byte] = {
    val key = KeyServer.fetch(this)
    salt.fold(key)(text => Keyring.hkdf(key, text.getBytes("UTF-8"), Array.empty, 16))
  }
}

/**
 * Keeps keys in the driver's memory, and gives them to executors over Spark's RPC. Tasks,
 * broadcasts, properties and files are all stored or logged somewhere, and this is not.
 */
object KeyServer {
  private val name = s"lbf-${UUID.randomUUID}"
  private val keys = TrieMap[String, Array[Byte]]()
  private val serving = mutable.WeakHashMap[RpcEnv, Unit]()
  private lazy val throwaway = {
    val key = new Array[Byte](32)
    new SecureRandom().nextBytes(key)
    kept(key)
  }

  /** A new key, derived from one random key that executors fetch once. */
  def issue(): Ticket = Ticket(server(), throwaway, Some(UUID.randomUUID.toString))

  def share(key: Array[Byte]): Ticket = Ticket(server(), kept(key), None)

  private def kept(key: Array[Byte]) = {
    val id = UUID.randomUUID.toString
    keys(id) = key
    id
  }

  private def server(): String = serving.synchronized {
    val env = SparkEnv.get.rpcEnv
    serving.getOrElseUpdate(env, env.setupEndpoint(name, new RpcEndpoint {
      override val rpcEnv: RpcEnv = env
      override def receiveAndReply(context: RpcCallContext): PartialFunction[Any, Unit] = {
        case id: String => context.reply(keys(id))
      }
    }))
    name
  }

  private[lbf] def fetch(ticket: Ticket): Array[Byte] = keys.getOrElseUpdate(ticket.id, {
    val env = SparkEnv.get
    RpcUtils.makeDriverRef(ticket.server, env.conf, env.rpcEnv).askSync[Array[Byte]](ticket.id)
  })
}
