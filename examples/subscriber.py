"""Prints each outage event of every site, once. Usage: python subscriber.py HOST PORT"""

import json
import sys

import paho.mqtt.client as mqtt


def on_message(client, seen, message):
    site, event = message.topic.split("/")[-2], json.loads(message.payload)  # the ACL vouches for the topic
    if event["type"] == "outage" and (site, event["id"]) not in seen:  # delivery is at least once
        seen.add((site, event["id"]))
        print(json.dumps([site, event["state"], event["text"]]), flush=True)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "outage-log", clean_session=False, userdata=set())
client.on_connect = lambda client, *_: client.subscribe("linewatch/+/events", qos=1)
client.on_message = on_message
client.connect(sys.argv[1], int(sys.argv[2]))
client.loop_forever()
