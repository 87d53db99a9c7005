package lbfspark.plugin.execution

import org.apache.spark.rdd.RDD
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._
import org.apache.spark.sql.catalyst.expressions.codegen.{CodegenContext, ExprCode}
import org.apache.spark.sql.catalyst.plans.physical.Partitioning
import org.apache.spark.sql.execution.{CodegenSupport, SparkPlan}
import org.apache.spark.sql.types.{BooleanType, DoubleType, FloatType}

import lbfspark.plugin.filters.{Keys, KeyTest, KeyTestFactory}

/** A step that leaves its child's columns, partitions and order as they are. */
trait PassingExec extends SparkPlan with CodegenSupport {
  def child: SparkPlan

  override def output: Seq[Attribute] = child.output
  override def outputPartitioning: Partitioning = child.outputPartitioning
  override def outputOrdering: Seq[SortOrder] = child.outputOrdering
  override def usedInputs: AttributeSet = AttributeSet.empty
  override def needCopyResult: Boolean = generated.needCopyResult
  override def inputRDDs(): Seq[RDD[InternalRow]] = generated.inputRDDs()
  override protected def doProduce(ctx: CodegenContext): String = generated.produce(ctx, this)
  override def doConsume(ctx: CodegenContext, input: Seq[ExprCode], row: ExprCode): String =
    consume(ctx, input)
  override protected def doExecute(): RDD[InternalRow] = child.execute()

  private def generated = child.asInstanceOf[CodegenSupport]
}

/** Shows each row's key to a test. A key with a NULL in it is not shown, and its row goes on. */
trait KeyTestExec extends PassingExec {
  def keys: Seq[Expression]

  /** With none, every row goes on. */
  protected def tests: Option[KeyTestFactory]

  // Spark may ask for a step's code more than once, and a task must still have one test.
  @transient private var declared: (java.lang.ref.WeakReference[CodegenContext], String) = _

  def boundKeys: Seq[Expression] = BindReferences.bindReferences(keys, child.output)

  override def usedInputs: AttributeSet = AttributeSet(keys.flatMap(_.references))

  override def doConsume(ctx: CodegenContext, input: Seq[ExprCode], row: ExprCode): String =
    tests.fold(consume(ctx, input)) { made =>
      val values = boundKeys.map(_.genCode(ctx))
      val passes = ctx.freshName("passes")
      s"""${values.map(_.code).mkString("\n")}
        |boolean $passes = true;
        |if (${values.map(value => s"!${value.isNull}").mkString(" && ")}) {
        |  ${asking(declare(ctx, made), values, passes)}
        |}
        |if ($passes) {
        |  ${consume(ctx, input)}
        |}""".stripMargin
    }

  private def declare(ctx: CodegenContext, made: KeyTestFactory): String = {
    if (declared == null || (declared._1.get ne ctx)) {
      val maker = ctx.addReferenceObj("keyTests", made, "java.util.function.Supplier")
      val test = ctx.addMutableState("Object", "keyTest", name => s"$name = $maker.get();")
      declared = new java.lang.ref.WeakReference(ctx) -> test
    }
    declared._2
  }

  private def asking(test: String, values: Seq[ExprCode], passes: String): String = {
    val api = "java.util.function"
    val reader = s"(($api.Supplier) $test).get()"
    if (Keys.areOneInteger(keys.map(_.dataType))) {
      s"$passes = (($api.LongPredicate) $test).test((long) ${values.head.value});"
    } else {
      keys
        .map(_.dataType)
        .zip(values.map(_.value))
        .map {
          case (BooleanType, value) => s"(($api.LongConsumer) $reader).accept($value ? 1L : 0L);"
          case (FloatType | DoubleType, value) =>
            s"(($api.DoubleConsumer) $reader).accept((double) $value);"
          case (kind, value) if Keys.isInteger(kind) =>
            s"(($api.LongConsumer) $reader).accept((long) $value);"
          case (_, value) => s"(($api.Consumer) $reader).accept($value);"
        }
        .mkString("\n") + s"\n$passes = (($api.BooleanSupplier) $test).getAsBoolean();"
    }
  }
}

/** Shows a row's key to a test where there is no generated code. The `keys` are bound. */
private final class RowKeys(keys: Seq[Expression]) {
  private val kinds = keys.map(_.dataType).toArray
  private val isOneInteger = Keys.areOneInteger(kinds)
  private val columns = keys.collect { case column: BoundReference => column.ordinal }
  private val computed =
    if (columns.size == keys.size) None else Some(UnsafeProjection.create(keys))
  private val fields = (if (computed.isEmpty) columns else keys.indices).toArray

  def test(row: InternalRow, test: KeyTest): Boolean = {
    val key = if (computed.isEmpty) row else computed.get(row)
    var at = 0
    while (at < fields.length && !key.isNullAt(fields(at))) at += 1
    if (at < fields.length) true
    else if (isOneInteger) test.test(Keys.longAt(key, fields(0), kinds(0)))
    else {
      test.get().read(key, fields, kinds)
      test.getAsBoolean
    }
  }
}
