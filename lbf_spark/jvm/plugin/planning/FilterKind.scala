package lbfspark.plugin.planning

import lbfspark.plugin.execution.{Effort, IndexedScan, SkipColumn}
import lbfspark.plugin.filters.{FilterBuilder, KeyServer, RangeEnds}
import lbfspark.plugin.formats.TableFormat
import lbfspark.plugin.gathering._
import lbfspark.plugin.graph.Exchanges
import lbfspark.plugin.reasons.Reason
import lbfspark.plugin.report.Label
import lbfspark.plugin.stored.StoredMatch

/** What narrows a probe side: a filter made in the query, a stored filter, or an index. */
sealed trait FilterKind {

  /** Transfers of the same keys share one filter if this is equal too. */
  def identity: Any

  /** For the transfers that share one filter. */
  def origin(all: Seq[Transfer]): FilterOrigin

  /** Whether the steps above its probe can count on fewer rows. */
  def dropsRows: Boolean = true

  /**
   * A transfer `isAFeeder` if it narrows the build side of another. Testing only some rows is safe
   * where part of a key's rows can do no harm, and a retry picks the same ones.
   */
  def effort(transfer: Transfer, isAFeeder: Boolean): Effort =
    if (transfer.isForced) Effort.EveryRow
    else if (transfer.onlySkips && !isAFeeder) Effort.NoRow
    else if (transfer.edge.toleratesPartialKeys && TableFormat.hasFixedOrder(
        transfer.edge.probe.node))
      Effort.WhileItPays(transfer.settings.thresholds.rowsPerWindow)
    else Effort.EveryRow

  def skipColumns(skips: SkipColumns): Seq[SkipColumn] = skips.allowed

  def indexedScan(skips: SkipColumns): Option[IndexedScan] = None

  def labelled(plain: Label): Label
}

/** `passedOver` says why no stored filter serves instead. */
final class InQueryFilter(passedOver: Seq[Reason]) extends FilterKind {
  override def identity: Any = ()

  override def origin(all: Seq[Transfer]): FilterOrigin = {
    val settings = all.head.settings
    val builder = FilterBuilder(
      all.head.edge.buildKeys.map(_.dataType).toArray,
      KeyServer.issue(),
      all.map(_.settings.rate).min,
      settings.filterBytes,
      all.flatMap(_.skips.allowed).map(_.position).toSet
    )
    val probeRows = all.map(each => Estimates.rows(each.edge.probe.node)).sum
    val worthwhile =
      if (all.exists(_.isForced)) Long.MaxValue
      else (settings.thresholds.keysPerProbeRow * probeRows).toLong
    new InQueryOrigin(builder, KeyLimits(settings.keysOnDriver, worthwhile, builder.fits))
  }

  override def labelled(plain: Label): Label = plain.copy(notes = passedOver ++ plain.notes)
}

/** Made in the query too, for a join on a range. */
final class RangesInQuery(ends: RangeEnds) extends FilterKind {
  override def identity: Any = ends

  override def origin(all: Seq[Transfer]): FilterOrigin = new RangeOrigin(ends)

  /** One row that passes untested costs a nested loop more than many tests do. */
  override def effort(transfer: Transfer, isAFeeder: Boolean): Effort =
    if (Exchanges.isNestedLoop(transfer.edge.join) && !transfer.onlySkips) Effort.EveryRow
    else super.effort(transfer, isAFeeder)

  override def labelled(plain: Label): Label = plain
}

final class StoredFilterUse(stored: StoredMatch) extends FilterKind {
  override def identity: Any = stored.name

  override def origin(all: Seq[Transfer]): FilterOrigin = {
    // A scan could skip some rows of a key that the stored filter wrongly passes.
    val skipping = all.flatMap(_.skips.allowed).filter(_ => all.forall(_.edge.toleratesPartialKeys))
    new StoredOrigin(stored.file.ship, skipping.map(_.position).toSet)
  }

  override def labelled(plain: Label): Label = plain.copy(storedFile = Some(stored.name))
}

/** It chooses the probe side's files, beside any filter of its rows. */
final class IndexUse(found: IndexMatch, indexes: IndexMatching) extends FilterKind {
  override def identity: Any = found.index

  override def origin(all: Seq[Transfer]): FilterOrigin = new IndexOrigin(
    indexes.lookUpIn(found.index, all.map(_.edge.probe.node)),
    testsRows = !all.forall(_.onlySkips),
    KeyLimits.onlyOnDriver(all.head.settings.keysOnDriver))

  override def dropsRows: Boolean = false

  override def effort(transfer: Transfer, isAFeeder: Boolean): Effort =
    if (transfer.onlySkips) Effort.NoRow else Effort.EveryRow

  override def skipColumns(skips: SkipColumns): Seq[SkipColumn] = Nil

  override def indexedScan(skips: SkipColumns): Option[IndexedScan] =
    Some(found.scan(skips.keepsNulls))

  override def labelled(plain: Label): Label =
    plain.copy(probeKeys = found.columns.mkString(", "), index = Some(found.index.name))
}
