// The least that a Node client needs: npm install, then node plain.mjs [ADDRESS].

import { decode } from "@msgpack/msgpack";
import { Subscriber } from "zeromq";

const socket = new Subscriber();
socket.subscribe("sources ");
socket.connect(process.argv[2] ?? "tcp://127.0.0.1:5556");

for await (const [frame] of socket) {
  if (socket.readable) continue; // skip to the newest: a backlog is the past
  const { warm, artifact, sources } = decode(frame.subarray(frame.indexOf(" ") + 1));
  if (warm && !artifact && sources[0]?.significant) console.log(sources[0].region, sources[0].mni_mm.join(" "));
}
