asyncapi: 3.0.0
info:
  title: linewatch
  version: "1"
  description: >-
    What a linewatch daemon sends and receives. One daemon watches one site; many may share a broker.
    Its topic_prefix, if it has one, replaces linewatch in each address.
defaultContentType: application/json

channels:
  events:
    address: linewatch/{site}/events
    description: Each event, in order, at least once. Tell repeats by their id.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {event: {payload: {$ref: event.schema.json}}}
  alarms:
    address: linewatch/{site}/alarms
    description: The standing alarms. Published on each change and on each connection.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {alarms: {payload: {$ref: alarms.schema.json}}}
  status:
    address: linewatch/{site}/status
    description: The daemon's state. offline is its will.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {status: {payload: {$ref: status.schema.json}}}
  commands:
    address: linewatch/{site}/commands
    description: From operators, if the daemon is configured to take them. A retained one is ignored.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {command: {payload: {$ref: command.schema.json}}}
  replies:
    address: linewatch/{site}/replies
    description: The answer to each command.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {reply: {payload: {$ref: reply.schema.json}}}
  reads:
    address: linewatch/{site}/reads
    description: Meter reads from an AMI head end, if the daemon is configured to take them.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {reads: {payload: {$ref: reads.schema.json}}}
  link:
    address: linewatch/{site}/link
    description: Retained. From the site's mosquitto bridge, if it has one; 0 while the bridge is down, else 1.
    parameters: {site: {$ref: "#/components/parameters/site"}}
    messages: {link: {payload: {type: integer, enum: [0, 1]}}}

operations:
  sendEvents:
    action: send
    channel: {$ref: "#/channels/events"}
    bindings: {mqtt: {qos: 1, retain: false}}
  sendAlarms:
    action: send
    channel: {$ref: "#/channels/alarms"}
    bindings: {mqtt: {qos: 1, retain: true}}
  sendStatus:
    action: send
    channel: {$ref: "#/channels/status"}
    bindings: {mqtt: {qos: 1, retain: true}}
  receiveCommands:
    action: receive
    channel: {$ref: "#/channels/commands"}
    bindings: {mqtt: {qos: 1, retain: false}}
    reply: {channel: {$ref: "#/channels/replies"}}
  sendReplies:
    action: send
    channel: {$ref: "#/channels/replies"}
    bindings: {mqtt: {qos: 1, retain: false}}
  receiveReads:
    action: receive
    channel: {$ref: "#/channels/reads"}
    bindings: {mqtt: {qos: 1, retain: false}}

components:
  parameters:
    site:
      description: The site in the daemon's configuration.
