package lbfspark

import org.apache.spark.sql.SparkSessionExtensions

import lbfspark.plugin.{ExplainFunction, Plugin, ResolveHints}

/** What `spark.sql.extensions=lbfspark.Extension` loads. */
class Extension extends (SparkSessionExtensions => Unit) {
  override def apply(extensions: SparkSessionExtensions): Unit = {
    extensions.injectResolutionRule(ResolveHints(_))
    extensions.injectFunction((ExplainFunction.name, ExplainFunction.info, ExplainFunction))
    // The optimizer hooks run before joins are reordered, so the rule goes where `enable` puts it.
    extensions.injectCheckRule(session => _ => new Plugin().install(session))
  }
}
