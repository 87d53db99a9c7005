package lbfspark.plugin

import org.apache.spark.sql.SparkSession
import org.apache.spark.sql.catalyst.FunctionIdentifier
import org.apache.spark.sql.catalyst.expressions.{Expression, ExpressionInfo, Literal}
import org.apache.spark.sql.types.StringType

import lbfspark.plugin.report.Report

/** `SELECT lbf_explain("SELECT ...")` gives the text of `lbf.explain`. */
object ExplainFunction extends (Seq[Expression] => Expression) {
  val name: FunctionIdentifier = FunctionIdentifier("lbf_explain")
  val info = new ExpressionInfo(getClass.getName, name.funcName)

  override def apply(arguments: Seq[Expression]): Expression = arguments match {
    case Seq(text)
        if text.foldable && text.dataType.isInstanceOf[StringType] && text.eval() != null =>
      val session = SparkSession.active
      // Only a query: Spark carries out some other statements while it analyses them.
      val query = session.sessionState.sqlParser.parseQuery(text.eval().toString)
      Literal(Report.text(Plugin.report(session, session.sessionState.executePlan(query).analyzed)))
    case _ =>
      throw new IllegalArgumentException("lbf_explain takes the text of one query, in quotes.")
  }
}
