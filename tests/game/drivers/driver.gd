# Prints what the client holds, 20 times a second, and sends two cues on each connection.
extends SceneTree

const Client = preload("res://addons/alcmv/client.gd")

var client := Client.new()
var cued := false


func _init() -> void:
	Engine.target_fps = 20
	client.port = int(OS.get_environment("PORT"))
	client.topics += ",regions,trigger,connectivity"
	client.connect("replied", self, "_replied")
	root.add_child(client)


func _replied(reply: Dictionary) -> void:
	printerr("reply|%.6f" % reply.t if reply.ok else "refusal|" + reply.error)


func _idle(_delta: float) -> bool:
	var sources := client.sources()
	var feedback := client.feedback()
	var decision := client.decision()
	var top = sources.sources[0] if sources and sources.sources else null
	if top and not cued:
		client.cue("godot \"é\"\\", 1.5)
		client.cue("godot", -1)
	cued = client.connected and (cued or top != null)
	if top:
		var fields = [sources.t, top.region, top.mni_mm.x, top.score, sources.warm, sources.find(top.id).id, top.partner]
		printerr("sources|%.6f|%s|%f|%f|%s|%s|%s" % fields)
	var regions := client.regions()
	var trigger := client.trigger()
	var pairs := client.connectivity()
	if regions:
		var hand = regions.find("sensorimotor-lh")
		printerr("regions|%.6f|%f|%f" % [regions.t, hand.envelope_nam, hand.phase_deg])
	if trigger:
		printerr("trigger|%.6f|%s|%f" % [trigger.t, trigger.region, trigger.phase_deg])
	if pairs:
		printerr("connectivity|%.6f|%f" % [pairs.t, pairs.between("sensorimotor-rh", "sensorimotor-lh")])
	if feedback:
		printerr("feedback|%.6f|%f|%s" % [feedback.t, feedback.value, feedback.reward])
	if decision:
		printerr("decision|%.6f|%s|%f|%s" % [decision.t, decision.label, decision.probabilities.left, decision.sure])
	if not (sources or feedback or decision):
		printerr("nothing|%s" % client.connected)
	return false
