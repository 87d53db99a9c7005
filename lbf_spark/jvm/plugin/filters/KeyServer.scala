package lbfspark.plugin.filters

import java.security.SecureRandom
import java.util.UUID
import java.util.concurrent.atomic.AtomicLong

import scala.collection.concurrent.TrieMap

import org.apache.spark.lbf.{DriverEndpoint, DriverEndpointRef}

import lbfspark.crypto.Keyring

/** Names one filter's key without holding it, so it can travel in a task. */
case class Ticket(
    server: DriverEndpointRef[String, Array[Byte]],
    id: String,
    salt: Option[String]) {
  def redeem(): Array[Byte] = {
    val key = KeyServer.fetch(this)
    salt.fold(key)(text => Keyring.hkdf(key, text.getBytes("UTF-8"), Array.empty, 16))
  }
}

/**
 * Keeps keys in the driver's memory, and gives them to executors over Spark's RPC. Tasks,
 * broadcasts, properties and files are all stored or logged somewhere, and this is not.
 */
object KeyServer extends DriverEndpoint[String, Array[Byte]] {
  private val keys = TrieMap[String, Array[Byte]]()
  private val issued = new AtomicLong
  private lazy val throwaway = {
    val key = new Array[Byte](32)
    new SecureRandom().nextBytes(key)
    kept(key)
  }

  /** A new key, derived from one random key that executors fetch once. */
  def issue(): Ticket = Ticket(reference, throwaway, Some(issued.incrementAndGet().toString))

  def share(key: Array[Byte]): Ticket = Ticket(reference, kept(key), None)

  override def receive(id: String): Array[Byte] = keys(id)

  private def kept(key: Array[Byte]) = {
    val id = UUID.randomUUID.toString
    keys(id) = key
    id
  }

  private[filters] def fetch(ticket: Ticket): Array[Byte] =
    keys.getOrElseUpdate(ticket.id, ticket.server.ask(ticket.id))
}
