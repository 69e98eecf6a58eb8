"""The controller's parts, wired together.

register, meter, signal -> intake -> pending changes -> replanner -> job (any thread)
                                                                      |
setpoint <- batch <- handover and allowances <- queue <------- adoption
"""

from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet.history import History
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.batteries import Batteries
from gridflockd.control.intake.compliance import Compliance
from gridflockd.control.intake.meters import Meters
from gridflockd.control.intake.rejections import Rejections
from gridflockd.control.intake.sessions import Sessions
from gridflockd.control.intake.signal_updates import SignalUpdates
from gridflockd.control.intake.steering import Steering
from gridflockd.control.metering.ledger import Ledger
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.persistence import Persistence
from gridflockd.control.planning.replanner import Replanner
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.fleet import Views
from gridflockd.control.views.market import Market
from gridflockd.control.views.sites import SiteViews


class Parts:
    """Each part is given only those that it needs."""

    def __init__(self, settings: Settings, *, durable: bool) -> None:
        table = self.table = DeviceTable(durable=durable)
        signals = self.signals = Signals(settings)
        pending = self.pending = PendingChanges(table)
        allowances = self.allowances = Allowances(table, signals, settings.reaction_ms)
        queue = self.queue = SetpointQueue(settings, table, signals, allowances, pending)
        history = self.history = History(settings, durable=durable)
        mains = self.main_meters = MainMeters(settings, table, signals, pending)
        ledger = self.ledger = Ledger(settings, table, signals, mains)
        replanner = Replanner(settings, table, signals, allowances, queue, pending, history, ledger)
        self.replanner, latest = replanner, replanner.latest
        self.batteries = Batteries(settings, table, signals, queue.discharges, pending)
        self.steering = Steering(settings, table, signals, mains, queue, pending)
        meters = self.meters = Meters(settings, table, queue, pending, self.batteries)
        self.compliance = Compliance(settings, table, signals, queue, pending)
        self.sessions = Sessions(settings, table, signals, allowances, queue, pending, meters)
        updates = self.signal_updates = SignalUpdates(signals, pending, replanner)
        self.rejections = Rejections()
        self.market = Market(settings, table, replanner)
        sites = SiteViews(settings, table, signals, mains, ledger)
        views = self.views = Views(
            settings, table, signals, latest, history, self.rejections, self.market, sites
        )
        self.persistence = Persistence(
            settings,
            table,
            signals,
            updates,
            self.sessions.ended,
            self.sessions.habits,
            queue,
            latest,
            history,
            mains,
            ledger,
            views,
        )
