# A client of alcmv-stream's WebSocket. Add it to the scene tree. It reconnects, and gives only fresh messages.
# This file is the same for Godot 3 and Godot 4. What differs between them is in platform.gd.
extends Node

# The reply to a command. `reply.id` is the number that `send` gave. Unless `reply.ok`, `reply.error` says why not.
signal replied(reply)

const Platform = preload("platform.gd")
const RETRY := 0.5  # seconds
const PATIENCE := 6.0  # seconds to wait for a reply; by then the service has dropped the command

var port := 8556
var topics := "sources,feedback,decision"
var connected := false

var _platform = Platform.new()
var _newest := {}  # by topic
var _born := {}  # by topic: when the server got the newest message
var _waiting := {}  # by id: when to give up
var _count := 0
var _skew := 0.0
var _next_try := 0.0


class Source:
	var id: int = -1  # stays the same while the source lasts, whatever its rank, and is never used again
	var partner: int = -1  # the id of its mirror image, where both hemispheres carry one rhythm, or -1
	var region: String
	var mni_mm: Vector3  # right, forward and up
	var radius_mm: float
	var score: float
	var significant: bool


class Sources:
	var t: float
	var warm: bool
	var artifact: bool
	var sources: Array  # of Source, the strongest first

	# The source with this id, or null if it is not in this update.
	func find(id: int):
		for source in sources:
			if source.id == id:
				return source
		return null


class RegionSignal:
	var name: String
	var power: float  # (nA·m)²
	var envelope_nam: float
	var phase_deg: float  # 0 is the positive peak
	var phase_sd_deg: float


class Regions:
	var t: float
	var regions: Array  # of RegionSignal

	# The region of this name, or null.
	func find(name: String):
		for region in regions:
			if region.name == name:
				return region
		return null


class Trigger:
	var t: float  # when the phase is reached, on the service's clock. A new t is a new trigger.
	var region: String
	var phase_deg: float


class Connectivity:
	var t: float
	var regions: Array  # of String
	var coupling: Array  # from 0 to 1 for each pair of regions, in the order (0, 1), (0, 2), ... (1, 2), ...

	# The coupling of two regions, or null unless they are two different ones of `regions`.
	func between(one: String, other: String):
		var first := int(min(regions.find(one), regions.find(other)))
		var second := int(max(regions.find(one), regions.find(other)))
		if first < 0 or first == second:
			return null
		return coupling[((first * (2 * regions.size() - first - 1)) >> 1) + second - first - 1]


class Feedback:
	var t: float
	var value: float
	var threshold: float
	var reward: bool


class Decision:
	var t: float
	var label: String
	var probabilities: Dictionary
	var sure: bool  # false when the decision is too unsure to act on by itself
	var artifact: bool


# Each of these three is null unless a message came in the last half second.
func sources() -> Sources:
	var message = latest("sources")
	if message == null:
		return null
	var found := []
	for fields in message.sources:
		var source = _fill(Source.new(), fields, ["mni_mm", "id", "partner"])
		source.id = int(fields.get("id", -1))  # JSON gives every number as a float
		source.partner = int(fields.get("partner", -1))
		source.mni_mm = Vector3(fields.mni_mm[0], fields.mni_mm[1], fields.mni_mm[2])
		found.append(source)
	var update = _fill(Sources.new(), message)
	update.sources = found
	return update


func feedback() -> Feedback:
	return _fill(Feedback.new(), latest("feedback"))


func decision() -> Decision:
	return _fill(Decision.new(), latest("decision"))


# The next three also need their topic in `topics`.
func regions() -> Regions:
	var message = latest("regions")
	if message == null:
		return null
	var update = _fill(Regions.new(), message, ["regions"])
	update.regions = []
	for fields in message.regions:
		update.regions.append(_fill(RegionSignal.new(), fields))
	return update


func trigger() -> Trigger:
	return _fill(Trigger.new(), latest("trigger"))


func connectivity() -> Connectivity:
	return _fill(Connectivity.new(), latest("connectivity"))


# The newest message of a topic as a Dictionary, or null if there is none from the last `max_age` seconds.
func latest(topic: String, max_age: float = 0.5):
	if _newest.has(topic) and _platform.clock() - _born[topic] <= max_age:
		return _newest[topic]
	return null


# Says that the person is asked, from now on, to do what `label` names.
func cue(label: String, seconds: float = 4.0) -> int:
	return send("cue", {"label": label, "seconds": seconds})


# Sends a command, and gives its number. The signal `replied` always follows.
func send(command: String, fields: Dictionary = {}) -> int:
	_count += 1
	_waiting[_count] = _platform.clock() + (PATIENCE if connected else 0.0)
	if connected:
		var all := fields.duplicate()
		all["command"] = command
		all["id"] = _count
		all["secret"] = _secret()
		_platform.send(all)
	return _count


func _process(_delta: float) -> void:
	for message in _platform.receive():
		_take(message)
	if _platform.is_closed():
		connected = false
		_newest.clear()
		if _platform.clock() >= _next_try:
			_next_try = _platform.clock() + RETRY
			_platform.open("ws://127.0.0.1:%d/ws?stamped=1&topics=%s" % [port, topics])
	for id in _waiting.keys():
		if not connected or _platform.clock() >= _waiting[id]:
			var why := "The service did not answer." if connected else "The service is not connected."
			_settle({"id": id, "ok": false, "error": why})


func _take(message: Dictionary) -> void:
	# A message may have waited while the game was paused. The server's stamp shows for how long, once the
	# difference between the two clocks, as through a tunnel, is taken off.
	var late: float = _platform.unix_time() - message.relayed
	_skew = late if message.topic == "hello" else min(_skew, max(late, 0.0))
	if message.topic == "hello":
		connected = true
	elif message.topic != "reply":
		_newest[message.topic] = message
		_born[message.topic] = _platform.clock() - max(late - _skew, 0.0)
	elif message.id != null:
		message.id = int(message.id)
		_settle(message)


func _settle(reply: Dictionary) -> void:
	if _waiting.erase(reply.id):
		emit_signal("replied", reply)


func _fill(target, fields, except: Array = []):
	if fields == null:
		return null
	for key in fields:
		if key in target and not key in except:
			target.set(key, fields[key])
	return target


# Read for each command, because the service makes a new secret at each launch.
func _secret() -> String:
	var home := OS.get_environment("USERPROFILE" if OS.get_name() == "Windows" else "HOME")
	var stored = _platform.read_json("%s/.alcmv-stream/control-%d.json" % [home, port])
	return stored.get("secret", "") if stored is Dictionary else ""
