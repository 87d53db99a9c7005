package lbfspark.plugin.stored

import java.io.File

import scala.collection.concurrent.TrieMap

import org.apache.hadoop.conf.Configuration
import org.apache.spark.SparkEnv
import org.apache.spark.sql.lbf.Internals

import lbfspark.crypto.Secrets

/** Reads the secrets that `spark.lbf.secret` refers to. */
object DriverSecrets {
  private val fromPython = TrieMap[String, Array[Byte]]()

  /** Python may see a variable that this JVM, which was started earlier, does not. */
  def remember(reference: String, secret: Array[Byte]): Unit = fromPython(reference) = secret

  /** Newest first. A path may hold a comma; `sources` in secret.py agrees. */
  def readAll(references: String, hadoop: Configuration): Seq[Array[Byte]] = {
    val isOneFile = references.startsWith("file:") && new File(references.drop(5)).isFile
    val each =
      if (isOneFile) Seq(references)
      else references.split("""\s*,\s*(?=(env|file|conf|hadoop):)""").toSeq
    each.map(read(_, hadoop))
  }

  private def read(reference: String, hadoop: Configuration): Array[Byte] =
    fromPython.getOrElse(
      reference,
      reference.split(":", 2) match {
        case Array(_, name) if name.contains(",") && !new File(name).isFile =>
          // Not echoed: what follows the comma may be the secret itself.
          sys.error("each comma in spark.lbf.secret must be followed by another reference")
        case Array("env" | "file", _) => Secrets.read(reference)
        case Array("conf", key) if !Internals.isRedacted(key) =>
          sys.error(
            s"Spark shows $key in clear, since its name doesn't match spark.redaction.regex: " +
              "treat it as leaked, and set a new secret under a name such as spark.lbf.secret.value")
        case Array("conf", key) =>
          Secrets.checked(SparkEnv.get.conf.get(key).getBytes("UTF-8"), reference)
        case Array("hadoop", alias) =>
          val password = new String(hadoop.getPasswordFromCredentialProviders(alias))
          Secrets.checked(password.getBytes("UTF-8"), reference)
        case _ =>
          sys.error("spark.lbf.secret must be env:NAME, file:PATH, conf:KEY or hadoop:ALIAS")
      }
    )
}
