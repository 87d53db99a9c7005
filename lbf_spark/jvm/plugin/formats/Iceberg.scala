package lbfspark.plugin.formats

import java.io.Closeable
import java.math.BigInteger
import java.nio.{ByteBuffer, ByteOrder}

import scala.collection.mutable
import scala.util.Try

import org.apache.hadoop.fs.Path
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression}
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan
import org.apache.spark.sql.catalyst.util.QuotingUtils
import org.apache.spark.sql.connector.read.Scan
import org.apache.spark.sql.execution.SparkPlan
import org.apache.spark.sql.execution.datasources.v2.{BatchScanExec, DataSourceV2ScanRelation}

import lbfspark.plugin.filters.Span
import lbfspark.plugin.graph.Scans
import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.reasons._
import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.shims.Reflection.{call, items}
import lbfspark.plugin.skipping._

/**
 * Drops the planned files whose bounds in the manifests hold no key. The planned scan stays as it
 * is, so a write checks for conflicts by the same snapshot and predicate. Iceberg is called by
 * reflection, so that the plugin compiles without it.
 */
object Iceberg extends TableFormat {
  // Not uuid, which Spark reads as text, or nanoseconds.
  private val ComparedTypes = "int|long|date|timestamp|timestamptz|string|decimal.*"
  private val ComparedTypesInOrc = Set("int", "long", "date")

  override def newestSpark: (Int, Int) = (4, 1)

  override def recognises(table: LogicalPlan): Boolean = table match {
    case leaf: DataSourceV2ScanRelation =>
      leaf.scan.getClass.getName == Scans.IcebergScan
    case _ => false
  }

  /** A metadata column, such as `_deleted`, changes which rows are read. */
  override def origin(table: LogicalPlan): Option[Seq[String]] = {
    val name = leaf(table).relation.table.name
    val known = Try(Option(Reflection.get(leaf(table).scan, "branch")))
    val branch = known.getOrElse(None)
    val origin =
      if (name.contains("/"))
        "iceberg" +: Seq((name +: branch.map("branch_" + _).toSeq).mkString("#"))
      else {
        val parts = name.split('.').toSeq ++ branch.map("branch_" + _)
        Seq("table", parts.map(QuotingUtils.quoteIfNeeded).mkString("."))
      }
    Some(origin).filter(_ => known.isSuccess && table.output.forall(isData(table, _)))
  }

  /** The first field is there from Spark 4.1, and the others before it. */
  override def isPast(table: LogicalPlan): Boolean = {
    def isSet(target: AnyRef)(name: String) =
      Try(Reflection.get(target, name) != null).getOrElse(false)
    !isSet(leaf(table).scan)("branch") && (isSet(leaf(table).relation.table)("timeTravel") ||
      Seq("snapshotId", "asOfTimestamp", "tag").exists(isSet(leaf(table).scan)))
  }

  override def files(table: LogicalPlan, predicates: Seq[Expression]): Seq[DataFile] =
    tasks(leaf(table).scan).map(describe(leaf(table).scan))

  /** A file's bounds cover only what it stores, and a row inherits its lineage from the table. */
  override def whyNotSkipped(table: LogicalPlan, column: Attribute): Option[Reason] = {
    val stored = field(leaf(table).scan, column.name).filter(_ => isData(table, column))
    unless(stored.nonEmpty)(NotAStoredColumn(column.name))
      .orElse(unlessCompared(column, typeOf(stored.get).matches(ComparedTypes)))
      .orElse(unless(leaf(table).keyGroupedPartitioning.isEmpty)(StoragePartitionedJoin()))
  }

  override def roots(table: LogicalPlan): Seq[Path] =
    Seq(new Path(call(icebergTable(table), "location").toString))

  /** A column that is renamed keeps its id. A file that lacks it gives its initial default. */
  override def reading(table: LogicalPlan, column: Attribute): Either[Reason, Seq[String]] =
    field(leaf(table).scan, column.name)
      .filter(_ => isData(table, column))
      .toRight[Reason](NotAStoredColumn(column.name))
      .filterOrElse(_ => leaf(table).keyGroupedPartitioning.isEmpty, StoragePartitionedJoin())
      .map { stored =>
        val facts = Seq("fieldId", "type", "initialDefault").map(call(stored, _))
        ("iceberg" +: call(icebergTable(table), "uuid") +: facts).map {
          case bytes: ByteBuffer => bytesOf(bytes).mkString(" ")
          case other => String.valueOf(other)
        }
      }

  override def storedRows(table: LogicalPlan)(keep: DataFile => Boolean): LogicalPlan = {
    val whole =
      tasks(leaf(table).scan).filter(task => keep(describe(leaf(table).scan)(task))).map { task =>
        val copy = Reflection.shallowCopy(task)
        Reflection
          .set(copy, "deletes", Reflection.get(task, "deletes").asInstanceOf[Array[AnyRef]].take(0))
        Reflection.set(copy, "deleteList", null)
        require(items(call(copy, "deletes")).isEmpty, "This Iceberg would hide deleted rows.")
        copy
      }
    leaf(table).copy(scan = withTasks(leaf(table).scan, whole))
  }

  /** An Iceberg that plans its splits in another way is indexed by whole files. */
  override def numbered(stored: LogicalPlan): Option[(LogicalPlan, Expression)] =
    Try(leaf(stored).copy(scan = IcebergSplits.blockByBlock(leaf(stored).scan))).toOption
      .map(_ -> IcebergSplits.markOfEachRow)

  /** Spark's dynamic pruning makes Iceberg plan its splits anew, which would undo this. */
  override def readingBlocks(
      scan: SparkPlan,
      wanted: Seq[scala.collection.Map[String, WantedRows]],
      metrics: SkipMetrics): SparkPlan = scan match {
    case planned: BatchScanExec if planned.runtimeFilters.isEmpty && wanted.exists(_.nonEmpty) =>
      val (fewer, unread) = IcebergSplits.trimmed(planned.scan)(split =>
        wanted.flatMap(_.get(split.path)).forall(_.blocks.get(split.block)))
      val narrow = planned.copy(scan = fewer)
      if (unread.isEmpty || !canStandFor(planned, narrow)) planned
      else {
        for (split <- unread) metrics.countRows(split.rows, split.rows, split.bytes)
        narrow
      }
    case other => other
  }

  override def readingOnly(scan: SparkPlan, metrics: SkipMetrics)(
      keep: DataFile => Boolean): SparkPlan = scan match {
    case planned: BatchScanExec =>
      val all = tasks(planned.scan).map(task => task -> describe(planned.scan)(task))
      val kept = all.filter(each => keep(each._2))
      lazy val narrow = planned.copy(scan = withTasks(planned.scan, kept.map(_._1)))
      val isUsed = kept.size < all.size && canStandFor(planned, narrow)
      metrics.countFiles(all.map(_._2.bytes), (if (isUsed) kept else all).map(_._2.bytes))
      if (isUsed) narrow else planned
    case other => other
  }

  override def skipping(scan: SparkPlan, all: Seq[ColumnFilter], metrics: SkipMetrics): SparkPlan =
    scan match {
      // A table with no snapshot has no tasks, and no plan to make again.
      case planned: BatchScanExec if tasks(planned.scan).nonEmpty =>
        val filters = all.filter(_.isComparable())
        val extents = extentsOf(planned.scan, filters.map(by => field(planned.scan, by.name).get))
        for ((filter, at) <- filters.zipWithIndex)
          filter.noteDisorder(extents.values.flatMap(_(at)).toVector)
        readingOnly(planned, metrics)(file =>
          extents
            .get(file.path)
            .forall(_.zip(filters).forall(each => each._1.forall(each._2.meets))))
      case other => other
    }

  /** Iceberg chooses between rows and batches by the files that are left, and the plan can't. */
  private def canStandFor(planned: BatchScanExec, narrow: BatchScanExec) =
    narrow.inputPartitions.isEmpty || narrow.supportsColumnar == planned.supportsColumnar

  /** Reads the manifests again, now with their statistics, and holds one file's at a time. */
  private def extentsOf(scan: Scan, fields: Seq[AnyRef]) = {
    val planned = call(call(call(scan, "scan"), "includeColumnStats"), "planFiles")
    val byPath = mutable.Map[String, Seq[Option[Extent]]]()
    try
      planned.asInstanceOf[java.lang.Iterable[AnyRef]].forEach { task =>
        val file = call(task, "file")
        if (hasSplitOffsets(file)) byPath(pathOf(file)) = fields.map(extentOf(file, _))
      }
    finally planned.asInstanceOf[Closeable].close()
    byPath
  }

  /**
   * Iceberg's writers record where a file can be split, and Spark's imports don't. An imported
   * file's bounds can be in another unit, leave out a row group, or contradict the file's
   * partition.
   */
  private def hasSplitOffsets(file: AnyRef) = call(file, "splitOffsets") != null

  private def extentOf(file: AnyRef, field: AnyRef): Option[Extent] = {
    def statistic[A](name: String) = Option(call(file, name).asInstanceOf[java.util.Map[AnyRef, A]])
      .flatMap(all => Option(all.get(call(field, "fieldId"))))
    val (kind, format) = (typeOf(field), call(file, "format").toString)
    for {
      low <- statistic[ByteBuffer]("lowerBounds").flatMap(bound(_, kind, isUpper = false))
      high <- statistic[ByteBuffer]("upperBounds").flatMap(bound(_, kind, isUpper = true))
      if format == "PARQUET" || format == "ORC" && ComparedTypesInOrc(kind)
    } yield Extent(
      Some(Span(low, high)),
      statistic[java.lang.Long]("nullValueCounts").forall(_ > 0))
  }

  /** A column that was widened keeps its old bounds, so a number's length must fit its type. */
  private def bound(buffer: ByteBuffer, kind: String, isUpper: Boolean): Option[Any] = {
    val bytes = bytesOf(buffer)
    def number = ByteBuffer.wrap(bytes).order(ByteOrder.LITTLE_ENDIAN)
    (kind, bytes.length) match {
      // Iceberg mends text that is not UTF-8 before it compares, so only ASCII is sure to be exact.
      case ("string", length) =>
        val ascii = bytes.takeWhile(_ >= 0)
        if (isUpper && ascii.length < length) after(ascii) else Some(ascii)
      case ("int" | "long" | "date", 4) => Some(number.getInt.toLong)
      case ("long" | "timestamp" | "timestamptz", 8) => Some(number.getLong)
      case _ if kind.startsWith("decimal") => Some(Span.clamped(new BigInteger(bytes)))
      case _ => None
    }
  }

  /** A text above all that begin with this one. */
  private def after(ascii: Array[Byte]) =
    ascii.lastOption.map(last => ascii.init :+ (last + 1).toByte)

  private def describe(scan: Scan)(task: AnyRef) = {
    val file = call(task, "file")
    val bytes = call(file, "fileSizeInBytes").asInstanceOf[Long]
    def sequence = call(file, "fileSequenceNumber")
    new DataFile(pathOf(file), bytes, InternalRow.empty) {
      override def time: Long = Option(sequence).fold(0L)(_.asInstanceOf[Long])
      override def inputName: String = path
      override def blockMarks: Seq[Long] = IcebergSplits.marksOf(task)

      override protected def deletions: Seq[String] =
        items(call(task, "deletes")).map(by => s"${pathOf(by)} ${call(by, "recordCount")}")

      /** The offsets decide the blocks, and a tool can register the same file with others. */
      override def id(columns: Seq[String]): Option[String] =
        Option(call(file, "splitOffsets")).map(offsets => digest(items(offsets).mkString(" ")))

      override def idInFormat1(columns: Seq[String], indexedAt: Long): Option[String] =
        if (hasSplitOffsets(file)) Some(digest()) else None

      private def digest(more: String*) = Digest.of(Seq(path, s"$bytes", s"$time") ++ more)

      override def isReadAlike(columns: Seq[String]): Boolean =
        Try(IcebergFooters.haveFieldIds(call(call(scan, "table"), "io"), file)).getOrElse(false)
    }
  }

  private def withTasks(scan: Scan, only: Seq[AnyRef]): Scan = {
    val copy = Reflection.shallowCopy(scan)
    call(copy, "resetTasks", java.util.Arrays.asList(only: _*))
    copy
  }

  private def bytesOf(buffer: ByteBuffer) = {
    val bytes = new Array[Byte](buffer.remaining)
    buffer.duplicate().get(bytes)
    bytes
  }

  private def icebergTable(table: LogicalPlan) = call(leaf(table).scan, "table")

  private def field(scan: Scan, name: String): Option[AnyRef] = {
    // Iceberg's jar for Spark 4.1 has the second name.
    val schema = Try(call(scan, "expectedSchema")).getOrElse(call(scan, "projection"))
    items(call(schema, "columns")).find(call(_, "name") == name)
  }

  private def isData(table: LogicalPlan, column: Attribute) =
    leaf(table).relation.table.columns.exists(_.name == column.name)

  private def leaf(table: LogicalPlan) = table.asInstanceOf[DataSourceV2ScanRelation]
  private def tasks(scan: Scan) = items(call(scan, "tasks"))
  private def pathOf(file: AnyRef) = call(file, "path").toString
  private def typeOf(field: AnyRef) = call(field, "type").toString
}
