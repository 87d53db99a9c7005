package lbfspark.plugin.stored

import scala.collection.mutable
import scala.util.{Failure, Success, Try}

import org.apache.spark.sql.catalyst.expressions.{
  Attribute, Cast, Expression, IsNotNull, KnownFloatingPointNormalized, PredicateHelper
}
import org.apache.spark.sql.catalyst.optimizer.NormalizeNaNAndZero
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.types.{IntegerType, LongType}

import lbfspark.plugin.graph.{Edge, PlanPosition, Safety, Scans}
import lbfspark.plugin.reasons._

/** A stored filter for a join. `edge` has just the filter's keys, in the filter's order. */
case class StoredMatch(name: String, file: VerifiedFile, edge: Edge)

/** A stored filter for an edge, or else why each was passed over. */
case class Lookup(found: Option[StoredMatch] = None, passedOver: Seq[Reason] = Nil) {

  /** Someone took the trouble to build a filter for this join, even if it is stale by now. */
  def wasBuiltForIt: Boolean = found.nonEmpty || passedOver.exists(_.isInstanceOf[ForThisJoin])
}

/**
 * Finds the stored filter that should hold just a build side's keys, by what its build recorded.
 * One that holds more would pass rows that the query's own filter drops. A wrong choice loses no
 * row, since the query tests those keys against the filter before using it.
 */
final class StoredFilters(listing: FolderListing, secret: String) extends PredicateHelper {
  private def hadoop = listing.hadoop
  private lazy val files = Try(Folder.list(listing))
  private lazy val secrets = Try(DriverSecrets.readAll(secret, hadoop))
  private val provenances = mutable.Map[PlanPosition, Option[Provenance]]()

  /** A build side `isFed` if the filter of a higher join should narrow it. */
  def lookUp(edge: Edge, isFed: Boolean): Lookup = Try {
    val tried = for {
      (scan, columns) <- scansHolding(edge)
      file <- files.get
      result <- tryFile(file, edge, scan, columns, isFed)
    } yield result
    tried
      .collectFirst { case Right(found) => Lookup(Some(found)) }
      .getOrElse(Lookup(None, tried.collect { case Left(reason) => reason }.distinct))
  }.fold(error => Lookup(None, Seq(FolderUnreadable(gist(error)))), identity)

  /** The scans that the build side's keys come from, each with the keys' numbers by column name. */
  private def scansHolding(edge: Edge): Seq[(PlanPosition, Map[String, Int])] = {
    def follow(position: PlanPosition, key: Expression): Seq[(PlanPosition, Expression)] =
      if (Scans.isScan(position.node)) Seq(position -> key)
      else if (position.node.isInstanceOf[Union]) Nil
      else
        Safety.below(position, key).flatMap { case (at, there) =>
          follow(position.children(at), there)
        }
    val reached = for {
      (buildKey, number) <- edge.buildKeys.zipWithIndex
      (scan, key) <- follow(edge.build, buildKey)
      name <- columnName(key)
    } yield scan -> (name -> number)
    reached
      .map(_._1)
      .distinct
      .map(scan => scan -> reached.collect { case (`scan`, column) => column }.toMap)
  }

  /** None if the file is about another table or key. */
  private def tryFile(
      file: FilterFile,
      edge: Edge,
      scan: PlanPosition,
      columns: Map[String, Int],
      isFed: Boolean): Option[Either[Reason, StoredMatch]] = {
    def provenance = provenances.getOrElseUpdate(scan, Provenance.of(scan.node))
    secrets.map(file.record(hadoop, _)) match {
      case Failure(error) => Some(Left(DoesNotOpen(file.name, gist(error))))
      case Success(Some(record))
          if record.keys.forall(columns.contains) && provenance.exists(record.isAbout) =>
        val numbers = record.keys.map(columns)
        val narrowed =
          edge.copy(
            buildKeys = numbers.map(edge.buildKeys),
            probeKeys = numbers.map(edge.probeKeys))
        val hasItsTypes = record.holds(narrowed.probeKeys.map(_.dataType))
        val lacksAColumn = !edge.buildKeys.forall(narrowed.buildKeys.contains)
        def isNarrower = isFed || record.hasMoreFilesThan(provenance.get) ||
          !keepsEveryKey(edge.build, scan, record)
        val gap = record
          .gap(file.name, provenance.get)
          .orElse(if (hasItsTypes) None else Some(OtherKeyType(file.name)))
          .orElse(Some(FewerKeyColumns(file.name)).filter(_ => lacksAColumn))
          .orElse(Some(QueryIsNarrower(file.name)).filter(_ => isNarrower))
        Some(gap.toLeft(()).flatMap(_ => opened(file)).map(StoredMatch(file.name, _, narrowed)))
      case _ => None
    }
  }

  /** Whether each key that the filter's build read gets from the scan to the join. */
  private def keepsEveryKey(
      build: PlanPosition,
      scan: PlanPosition,
      record: FilterRecord): Boolean = {
    def wasBuiltUnder(condition: Expression) = condition match {
      case IsNotNull(key) if columnName(key).exists(record.keys.contains) => true
      case _ => record.predicates(Provenance.digestOfPredicate(condition))
    }
    val above = scan.ancestors.take(scan.ancestors.size - build.ancestors.size).map(_.node)
    (scan.node.collect { case step: UnaryNode => step } ++ above).forall {
      case filter: Filter => splitConjunctivePredicates(filter.condition).forall(wasBuiltUnder)
      case _: Project | _: Aggregate | _: Window | _: Sort | _: RepartitionOperation => true
      case _ => false
    }
  }

  private def opened(file: FilterFile): Either[Reason, VerifiedFile] =
    secrets
      .map(file.open(hadoop, _))
      .toEither
      .left
      .map(error => DoesNotOpen(file.name, gist(error)))

  private def gist(error: Throwable) =
    String.valueOf(error.getMessage).stripPrefix("lbf-spark error: ").stripSuffix(".")

  private def columnName(key: Expression): Option[String] = key match {
    case column: Attribute => Some(column.name)
    case cast: Cast if cast.child.dataType == IntegerType && cast.dataType == LongType =>
      columnName(cast.child)
    case KnownFloatingPointNormalized(NormalizeNaNAndZero(inner)) => columnName(inner)
    case _ => None
  }
}
