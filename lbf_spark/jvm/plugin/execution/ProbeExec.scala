package lbfspark.plugin.execution

import scala.util.control.NonFatal

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution._
import org.apache.spark.sql.execution.metric.{SQLMetric, SQLMetrics}
import org.apache.spark.sql.types.{BooleanType, DoubleType, FloatType}

import lbfspark.plugin.expressions.{Keys, Testers}

/** A row passes if its key may be in the filter, has a NULL in it, or can't be evaluated. */
case class ProbeExec(
    keys: Seq[Expression],
    supply: Supply,
    subquery: Option[Expression],
    mayRest: Boolean,
    isCopy: Boolean,
    label: Label,
    child: SparkPlan) extends UnaryExecNode with CodegenSupport {

  override def output: Seq[Attribute] = child.output
  override def outputPartitioning: Partitioning = child.outputPartitioning
  override def outputOrdering: Seq[SortOrder] = child.outputOrdering
  override def nodeName: String = "LbfProbe"
  override def argString(maxFields: Int): String = Probe.text(keys, label)
  override protected def withNewChildInternal(plan: SparkPlan): SparkPlan = copy(child = plan)

  override lazy val metrics: Map[String, SQLMetric] = Map(
    "tested" -> SQLMetrics.createMetric(sparkContext, "rows tested"),
    "kept" -> SQLMetrics.createMetric(sparkContext, "rows kept"))

  // Spark plans the subquery, so that it shares the query's shuffles. `supply` runs it.
  override protected def prepareSubqueries(): Unit = subqueries.foreach(plan => supply.start(this, unwrapped(plan)))
  override protected def waitForSubqueries(): Unit = outcome

  private def unwrapped(plan: SparkPlan): SparkPlan = plan match {
    case wrapper: BaseSubqueryExec => unwrapped(wrapper.child)
    case _ => plan
  }

  // No lazy val: that would hold this node's lock while it waits.
  private[execution] def outcome: Outcome = {
    prepare()
    supply.await(this)
  }

  @transient @volatile private var offered: Option[ScanRanges.Offer] = _

  private[execution] def offer: Option[ScanRanges.Offer] = {
    if (offered == null) offered = ScanRanges.offer(this)
    offered
  }

  private def testers: Option[Testers] = {
    val (tested, kept) = (metrics("tested"), metrics("kept"))
    val ranges = offer.fold(0)(_.spans.size)
    if (!isCopy) Runs.record(label, Run(outcome.kind, outcome.bytes, ranges, tested, kept))
    outcome.filter.map(Testers(_, keys.map(_.dataType).toArray, mayRest, tested, kept))
  }

  override def inputRDDs(): Seq[RDD[InternalRow]] =
    ScanRanges.narrowed(this).map(Seq(_)).getOrElse(child.asInstanceOf[CodegenSupport].inputRDDs())

  override def usedInputs: AttributeSet = AttributeSet(keys.flatMap(_.references))

  override protected def doProduce(ctx: CodegenContext): String =
    child.asInstanceOf[CodegenSupport].produce(ctx, this)

  override def doConsume(ctx: CodegenContext, input: Seq[ExprCode], row: ExprCode): String =
    testers.fold(consume(ctx, input)) { made =>
      val api = "java.util.function"
      val maker = ctx.addReferenceObj("testers", made, s"$api.Supplier")
      val tester = ctx.addMutableState("Object", "tester", name => s"$name = $maker.get();")
      val values = BindReferences.bindReferences(keys, child.output).map(_.genCode(ctx))
      val passes = ctx.freshName("passes")
      val reader = s"(($api.Supplier) $tester).get()"
      val test =
        if (Keys.areOneInteger(keys.map(_.dataType))) {
          s"$passes = (($api.LongPredicate) $tester).test((long) ${values.head.value});"
        } else {
          keys.map(_.dataType).zip(values.map(_.value)).map {
            case (BooleanType, value) => s"(($api.LongConsumer) $reader).accept($value ? 1L : 0L);"
            case (FloatType | DoubleType, value) => s"(($api.DoubleConsumer) $reader).accept((double) $value);"
            case (kind, value) if Keys.isInteger(kind) => s"(($api.LongConsumer) $reader).accept((long) $value);"
            case (_, value) => s"(($api.Consumer) $reader).accept($value);"
          }.mkString("\n") + s"\n$passes = (($api.BooleanSupplier) $tester).getAsBoolean();"
        }
      val started = ctx.freshName("started")
      s"""boolean $passes = true;
         |boolean $started = false;
         |try {
         |  ${values.map(_.code).mkString("\n")}
         |  $started = true;
         |  if (${values.map(value => s"!${value.isNull}").mkString(" && ")}) {
         |    $test
         |  }
         |} catch (Exception ${passes}Error) {
         |  if ($started) org.apache.spark.unsafe.Platform.throwException(${passes}Error);
         |}
         |if ($passes) {
         |  ${consume(ctx, input)}
         |}""".stripMargin
    }

  override protected def doExecute(): RDD[InternalRow] = {
    val rows = child.execute()
    testers.fold(rows)(made => rows.mapPartitions(new Interpreted(BindReferences.bindReferences(keys, output), made)))
  }
}

/** The probe where Spark generates no code, as for very wide rows. */
private final class Interpreted(keys: Seq[Expression], testers: Testers)
    extends (Iterator[InternalRow] => Iterator[InternalRow]) with Serializable {
  override def apply(rows: Iterator[InternalRow]): Iterator[InternalRow] = {
    val (tester, project) = (testers.get(), UnsafeProjection.create(keys))
    val isInteger = Keys.areOneInteger(testers.kinds)
    rows.filter { row =>
      val key = try project(row) catch { case NonFatal(_) => null }
      if (key == null || key.anyNull) true
      else if (isInteger) tester.test(Keys.longAt(key, 0, testers.kinds(0)))
      else { tester.get().read(key); tester.getAsBoolean }
    }
  }
}
