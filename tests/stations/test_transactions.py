"""Nothing is lost and nothing doubled; and where departure and energy come from."""

import pytest

from stations.charger import Charger, iso, seconds_of
from stations.rig import HOUR, START, garage

FREE = {"stations": {"a": {"max_a": 16}}}


def finished(rig):
    """The daemon's own record of each session that ends from now on."""
    sessions, timekeeper = [], rig.daemon._controller._time
    learn = timekeeper.learn
    timekeeper.learn = lambda ended: (sessions.extend(ended), learn(ended))
    return sessions


def test_a_transaction_message_is_answered_only_once_it_is_stored(make, version):
    rig = make(version, FREE)
    charger = rig.add("a")
    rig.storing, answered = False, len(charger.answers)
    charger.plug()
    rig.run(20)
    assert len(charger.answers) == answered and not rig.device("a:1")
    rig.storing = True
    assert rig.device("a:1") and len(charger.answers) == answered + 1


@pytest.mark.parametrize("loss", ["nothing stored", "answer lost", "daemon deaf"])
@pytest.mark.parametrize("moment", ["start", "stop"])
def test_a_crash_loses_and_doubles_nothing(make, version, moment, loss):
    rig = make(version, FREE)
    charger, sessions = rig.add("a"), finished(rig)

    def do(act, crashing):
        rig.storing = not (crashing and loss == "nothing stored")
        rig.daemon_hears = not (crashing and loss == "daemon deaf")
        if crashing and loss == "answer lost":
            charger.receive = lambda text: None
        act()
        rig.settle()
        if crashing:
            vars(charger).pop("receive", None)
            rig.storing = rig.daemon_hears = True
            rig.crash()
            rig.run(5)
            rig.connect(charger)

    do(charger.plug, moment == "start")
    car = charger.cars[1]
    rig.wish("a:1", charge_now=True)
    rig.run(HOUR / 2)
    do(charger.unplug, moment == "stop")
    rig.run(60)
    assert car.taken_kwh > 5 and not rig.device("a:1") and not rig.stored["a"]["busy"]
    assert rig.energies() == pytest.approx([car.taken_kwh], abs=0.002)
    assert [each.drawn_kwh for each in sessions] == pytest.approx([car.taken_kwh], abs=0.02)


def test_transactions_made_offline_arrive_whole_even_if_sent_twice(make, version):
    rig = make(version, FREE)
    charger, sessions = rig.add("a"), finished(rig)
    rig.disconnect(charger)
    for kwh in (3, 5, 4):
        charger.plug(kwh=kwh)
        rig.run(HOUR)
        charger.unplug()
        rig.run(600)
    queued = list(charger._queue)
    for _ in range(2):
        rig.connect(charger)
        rig.run(60)
        rig.disconnect(charger)
        charger._queue.extend(queued)
    assert rig.energies() == pytest.approx([3, 5, 4], abs=0.002)
    assert [each.drawn_kwh for each in sessions] == pytest.approx([3, 5, 4], abs=0.02)
    assert [each.arrival for each in sessions] == [START + n * 4200 for n in range(3)]


def test_a_stop_that_follows_available_still_counts(make):
    rig = make("1.6", FREE)
    charger = rig.add("a", type("Mute", (Charger,), {"interval_s": 1e9}))
    car = charger.plug(kwh=2)
    rig.run(4 * HOUR)
    charger.status(1, "Available")
    rig.run(30)
    assert not rig.device("a:1")
    charger.stop(car)
    rig.settle()
    assert rig.energies() == pytest.approx([2], abs=0.002)


def test_a_car_that_charges_on_after_available_gets_its_room_back(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a")
    car = charger.plug()
    rig.wish("a:1", charge_now=True)
    charger.status(1, "Available")
    rig.run(30)
    assert not rig.device("a:1")
    rig.run(60)
    assert rig.device("a:1")["session_id"] == f"{car.id}+1"
    charger.unplug()
    assert not rig.device("a:1") and rig.energies() == pytest.approx([car.taken_kwh], abs=0.002)


def test_a_station_that_reboots_gets_its_profiles_again(make, version):
    rig = make(version, garage("a"))
    charger = rig.add("a")
    car = charger.plug()
    rig.wish("a:1", charge_now=True)
    rig.disconnect(charger)
    charger.profiles = []
    rig.connect(charger, boot=True)
    assert len(charger.profiles) == 2 and charger.amperes(car) == 16 and len(rig.sessions()) == 1


def test_a_transaction_that_began_before_gridflock_is_taken_over(make):
    rig = make("1.6", garage("a"))
    charger = rig.add("a")
    car = charger.plug()
    charger._queue.clear(), charger.outbox.clear()
    charger._open, car.id = None, 4711
    rig.run(61)
    assert rig.device("a:1")["session_id"] == "4711" and charger.profiles[-1].purpose == "TxProfile"


def test_starts_that_look_the_same_on_an_unset_clock_are_told_apart(make):
    rig = make("1.6", FREE)
    charger = rig.add("a", type("Epoch", (Charger,), {"stamp": lambda self: iso(0)}))
    for _ in range(2):
        charger.registers_kwh[1] = 0.0
        charger.plug(kwh=1)
        rig.wish("a:1", charge_now=True)
        rig.run(600)
        charger.unplug()
        rig.run(60)
    assert rig.energies() == pytest.approx([1, 1], abs=0.002) and len(rig.sessions()) == 2


def asked(rig, device="a:1"):
    view = rig.device(device)
    return round((seconds_of(view["departure"]) - rig.now) / HOUR, 2), view["energy_kwh"]


def test_the_car_the_driver_the_tag_its_history_and_the_site_speak_in_that_order(make):
    settings = garage("a") | {"default_stay_hours": 9, "default_energy_kwh": 15}
    settings["sites"]["garage"]["default_stay_hours"] = 5
    tags = {"FLEET-*": {"departure": "07:30", "energy_kwh": 33}}
    rig = make("2.0.1", settings | {"tags": tags, "timezone": "Europe/Oslo"})
    charger = rig.add("a", type("Rare", (Charger,), {"interval_s": 1800}))

    for kwh, guess in ((4, (5, 15)), (6, (5, 4)), (8, (5, 5)), (8, (12, 6))):
        charger.plug(kwh=kwh)
        assert asked(rig) == pytest.approx(guess, abs=0.01)
        rig.wish("a:1", hours=12, energy_kwh=kwh + 1)
        rig.run(12 * HOUR - 1)
        charger.unplug()
        rig.run(12 * HOUR + 1)

    charger.plug(tag="fleet-7")
    assert asked(rig) == (11.5, 33)
    rig.wish("a:1", hours=3, energy_kwh=10)
    assert asked(rig) == (3, 10)
    charger.needs(rig.now + 2 * HOUR, 12)
    assert asked(rig) == (2, 12)
    assert charger.answers[-1] == ("NotifyEVChargingNeeds", {"status": "Accepted"})


def test_a_guessed_departure_is_met_early_and_a_stated_one_is_not(make):
    def taken_after_half(stated):
        rig = make("2.0.1", FREE | {"default_stay_hours": 12})
        rig.prices(*[0.3 - hour / 100 for hour in range(14)])
        charger = rig.add("a", type("Rare", (Charger,), {"interval_s": 240}))
        car = charger.plug(kwh=20)
        if stated:
            charger.needs(rig.now + 12 * HOUR, 20)
        rig.run(6 * HOUR)
        return car.taken_kwh

    assert taken_after_half(stated=False) > 19.5 and taken_after_half(stated=True) < 10


def test_a_guess_that_is_too_small_never_leaves_the_car_short(make, version):
    rig = make(version, garage("a") | {"default_stay_hours": 1, "default_energy_kwh": 4})
    charger = rig.add("a")
    car = charger.plug(kwh=30)
    rig.run(6 * HOUR)
    assert car.taken_kwh == pytest.approx(30) and len(rig.sessions()) == 1


def test_the_drivers_word_stands_over_a_growing_guess_and_past_its_departure(make, version):
    rig = make(version, garage("a") | {"default_stay_hours": 1, "default_energy_kwh": 4})
    charger = rig.add("a")
    car = charger.plug()
    rig.wish("a:1", hours=2, energy_kwh=12)
    rig.run(1.5 * HOUR)
    assert asked(rig) == (0.5, 12)
    rig.run(3 * HOUR)
    assert car.taken_kwh == pytest.approx(12, abs=0.15)
    rig.wish("a:1", hours=2, energy_kwh=3)
    rig.run(HOUR * 1.9)
    assert car.taken_kwh == pytest.approx(15, abs=0.3) and rig.reasons() == ""


def test_an_offline_car_that_outstays_its_driver_keeps_its_room(make):
    rig = make("1.6", garage("a", "b"))
    gone, other = rig.add("a"), rig.add("b")
    gone.plug()
    rig.wish("a:1", hours=1, energy_kwh=100)
    rig.run(60)
    rig.disconnect(gone)
    other.plug(tag="urgent")
    rig.run(2 * HOUR)
    assert gone.amperes(gone.cars[1]) == 16 == rig.peak_a() and "a:1" in rig.reasons()


@pytest.mark.parametrize(
    ("policy", "tag", "allowed"),
    [
        ("all", "any", True),
        ("all", "lost", False),
        ("listed", "any", False),
        ("listed", "AB1", True),
    ],
)
def test_tags_are_allowed_by_a_list_or_all_at_once(make, version, policy, tag, allowed):
    tags = {"ab?": {}, "Lost": {"allowed": False}}
    rig = make(version, FREE | {"allowed_tags": policy, "tags": tags})
    charger = rig.add("a")
    token = {"idToken": {"idToken": tag, "type": "Local"}}
    charger.call("Authorize", {"idTag": tag} if version == "1.6" else token)
    car = charger.plug(tag=tag)
    rig.run(4 * HOUR)
    verdicts = [
        next(v for v in said.values() if isinstance(v, dict)) for _, said in charger.answers[1:3]
    ]
    assert verdicts == [{"status": "Accepted" if allowed else "Invalid"}] * 2
    assert (car.taken_kwh > 0) == allowed
