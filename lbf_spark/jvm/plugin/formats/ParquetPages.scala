package lbfspark.plugin.formats

import java.io.Closeable
import java.lang.reflect.{InvocationHandler, Method, Proxy}
import java.util.stream.IntStream

import org.apache.hadoop.conf.Configuration
import org.apache.parquet.HadoopReadOptions
import org.apache.parquet.hadoop.ParquetFileReader
import org.apache.parquet.hadoop.metadata.BlockMetaData
import org.apache.parquet.hadoop.util.HadoopInputFile
import org.apache.parquet.internal.column.columnindex.OffsetIndex
import org.apache.parquet.internal.filter2.columnindex.RowRanges
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.execution.datasources.{PartitionedFile, RecordReaderIterator}
import org.apache.spark.sql.execution.datasources.parquet.VectorizedParquetRecordReader

import lbfspark.plugin.indexes.WantedRows
import lbfspark.plugin.shims.Reflection
import lbfspark.plugin.skipping._

/**
 * Reads only the pages of a Parquet file that hold some wanted row.
 *
 * Spark has no hook for that. But its vectorised reader asks one private object for each row group,
 * and obeys the row numbers of the pages that it gets, as it does when a predicate skips pages. So
 * this replaces that object, between the opening of a file and its first row.
 */
object ParquetPages extends PartReader {
  override def groupsOf(split: PartitionedFile, conf: Configuration): Seq[RowGroup] = {
    val file = open(split, conf)
    try
      for (group <- groupsIn(file))
        yield RowGroup(
          firstRowOf(group),
          group.getRowCount,
          group.getStartingPos,
          group.getCompressedSize)
    finally file.close()
  }

  override def narrow(
      opened: Iterator[InternalRow],
      wanted: WantedRows,
      metrics: SkipMetrics): Boolean = vectorisedIn(opened).exists { spark =>
    val own = Reflection.get(spark, "reader")
    val file = Reflection.get(own, "reader").asInstanceOf[ParquetFileReader]
    val groups = groupsIn(file)
    val isFiltered = file.getFilteredRecordCount != file.getRecordCount
    val (before, after) = groups.zipWithIndex.map { case (group, at) =>
      val sparks =
        if (!isFiltered) RowRanges.createSingle(group.getRowCount)
        else Reflection.call(file, "getRowRanges", Int.box(at)).asInstanceOf[RowRanges]
      sparks -> narrowed(sparks, group, wanted.within(firstRowOf(group), group.getRowCount))
    }.unzip
    val left = after.zipWithIndex.filter(_._1.rowCount > 0).iterator
    def nextPages() = Some(left).filter(_.hasNext).map(_.next()).map { case (ranges, at) =>
      // The class that it declares to return is not public.
      file.readFilteredRowGroup(at, ranges): AnyRef
    }
    val handler = new InvocationHandler {
      override def invoke(proxy: AnyRef, method: Method, arguments: Array[AnyRef]): AnyRef =
        if (method.getName == "readNextRowGroup") nextPages().orNull
        else { own.asInstanceOf[Closeable].close(); null }
    }
    val standIn =
      Proxy.newProxyInstance(own.getClass.getClassLoader, own.getClass.getInterfaces, handler)
    Reflection.set(spark, "reader", standIn)
    Reflection.set(spark, "totalRowCount", Long.box(after.map(_.rowCount).sum))
    for (((group, sparks), ours) <- groups.zip(before).zip(after))
      metrics.countRows(sparks.rowCount - ours.rowCount, group.getRowCount, group.getCompressedSize)
    true
  }

  /** What is left of a file once Spark's reader has applied its predicates to the footer. */
  private[formats] def rowsToRead(opened: Iterator[InternalRow]): Option[Long] =
    vectorisedIn(opened).map(Reflection.get(_, "totalRowCount").asInstanceOf[Long])

  private[formats] def open(split: PartitionedFile, conf: Configuration): ParquetFileReader = {
    val options = HadoopReadOptions
      .builder(conf, split.toPath)
      .withRange(split.start, split.start + split.length)
      .build()
    ParquetFileReader.open(HadoopInputFile.fromPath(split.toPath, conf), options)
  }

  private[formats] def groupsIn(file: ParquetFileReader): Vector[BlockMetaData] =
    file.getRowGroups.toArray(Array[BlockMetaData]()).toVector

  private def firstRowOf(group: BlockMetaData): Long = {
    require(group.getRowIndexOffset >= 0, "the position of a row group is not known")
    group.getRowIndexOffset
  }

  private def vectorisedIn(opened: Iterator[InternalRow]): Option[VectorizedParquetRecordReader] =
    OpenedFile
      .layers(opened)
      .collectFirst { case rows: RecordReaderIterator[_] => Reflection.get(rows, "rowReader") }
      .collect { case reader: VectorizedParquetRecordReader => reader }

  /** A group that can't be read in part is read whole, or not at all. */
  private def narrowed(sparks: RowRanges, group: BlockMetaData, runs: Seq[(Long, Long)]) = {
    def hasPageOffsets = group.getColumns.stream.allMatch(_.getOffsetIndexReference != null)
    if (runs.isEmpty) RowRanges.EMPTY
    else if (!hasPageOffsets || !Parquet.canSkipRowsIn(group)) sparks
    else RowRanges.intersection(sparks, asRanges(runs.toVector, group.getRowCount))
  }

  /** Parquet makes ranges only from pages, so each run poses as one. */
  private def asRanges(runs: IndexedSeq[(Long, Long)], rows: Long): RowRanges = RowRanges.create(
    rows,
    IntStream.range(0, runs.size).iterator,
    new OffsetIndex {
      override def getPageCount: Int = runs.size
      override def getOffset(page: Int): Long = 0
      override def getCompressedPageSize(page: Int): Int = 0
      override def getFirstRowIndex(page: Int): Long = runs(page)._1
      override def getLastRowIndex(page: Int, rows: Long): Long = runs(page)._2
    }
  )
}
