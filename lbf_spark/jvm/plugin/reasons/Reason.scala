package lbfspark.plugin.reasons

/**
 * Why something was not filtered or skipped. Each reason is a case class, whose name is its `code`
 * and whose fields are its facts. The words are for people alone: no logic reads them.
 */
abstract class Reason(val cause: String, val cure: String = "") extends Product with Serializable {
  final def code: String = productPrefix

  final def message: String = s"$cause $cure".trim

  /** Whether filtering could change the result, so that no setting or hint overrides it. */
  def isUnsafe: Boolean = false
}
