# Written by `peakmesh provision`, which overwrites it when run again.
#   peakmesh provision testbed/peakmesh/demo/street-live.toml --compose docker-compose.yml --demo
x-defaults: &defaults
  image: ${PEAKMESH_IMAGE:-peakmesh}
  init: true
  read_only: true
  cap_drop: [ALL]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: '2'}
  user: 65532:65532
  security_opt: ['no-new-privileges:true']
  mem_limit: 256m
  restart: unless-stopped

services:
  setup:
    <<: *defaults
    command: [peakmesh, provision, /source/street-live.toml, --out, /fleet, --quiet, --demo]
    user: 0:0
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    read_only: false
    restart: 'no'
    mem_limit: 512m
    volumes:
    - {type: bind, source: ./testbed/peakmesh/demo, target: /source, read_only: true}
    - meter-config:/fleet/meter
    - heat-pump-1-config:/fleet/heat-pump-1
    - heat-pump-2-config:/fleet/heat-pump-2
    - heat-pump-3-config:/fleet/heat-pump-3
    - water-heater-config:/fleet/water-heater
    - car-1-config:/fleet/car-1
    - car-2-config:/fleet/car-2
    - car-3-config:/fleet/car-3
    - car-4-config:/fleet/car-4
    - dishwasher-config:/fleet/dishwasher
    - battery-config:/fleet/battery
    - coordinator-config:/fleet/_coordinator
    - observer-config:/fleet/_observer
    - broker-config:/fleet/_broker
    - devices-config:/fleet/_devices
    build:
      context: .
      args: {BASE: '${PEAKMESH_BASE:-python:3.11-slim}'}
  meter:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['meter-config:/peakmesh:ro', 'meter-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  heat-pump-1:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['heat-pump-1-config:/peakmesh:ro', 'heat-pump-1-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  heat-pump-2:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['heat-pump-2-config:/peakmesh:ro', 'heat-pump-2-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  heat-pump-3:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['heat-pump-3-config:/peakmesh:ro', 'heat-pump-3-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  water-heater:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['water-heater-config:/peakmesh:ro', 'water-heater-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  car-1:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['car-1-config:/peakmesh:ro', 'car-1-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  car-2:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['car-2-config:/peakmesh:ro', 'car-2-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  car-3:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['car-3-config:/peakmesh:ro', 'car-3-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  car-4:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['car-4-config:/peakmesh:ro', 'car-4-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  dishwasher:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['dishwasher-config:/peakmesh:ro', 'dishwasher-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  battery:
    <<: *defaults
    command: [peakmesh-agent, agent.toml]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9555; printf ''GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. 200'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['battery-config:/peakmesh:ro', 'battery-state:/peakmesh/state']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}
  coordinator:
    <<: *defaults
    command: [peakmesh-coordinator, coordinator.toml, --heartbeat, /dev/shm/heartbeat]
    healthcheck:
      test: [CMD, bash, -c, find /dev/shm/heartbeat -newermt '-20 seconds' | grep -q .]
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet]
    volumes: ['coordinator-config:/peakmesh:ro']
    depends_on:
      setup: {condition: service_completed_successfully}
  observer:
    <<: *defaults
    command: [peakmesh, watch, observer.toml, --bind, '0.0.0.0:8080']
    environment: [PEAKMESH_WATCH_TOKEN]
    healthcheck:
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/8080; printf ''GET / HTTP/1.0\r\nHost: localhost\r\n\r\n'' >&3; grep -q ''^HTTP/1.. [24]0'' <&3']
      interval: 10s
      timeout: 10s
      start_period: 120s
    networks: [fleet, outside]
    volumes: ['observer-config:/peakmesh:ro']
    ports: ['127.0.0.1:${PEAKMESH_PORT:-8080}:8080']
    depends_on:
      setup: {condition: service_completed_successfully}
  broker:
    <<: *defaults
    command: [mosquitto, -c, /peakmesh/mosquitto.conf]
    image: ${PEAKMESH_BROKER_IMAGE:-eclipse-mosquitto:2}
    healthcheck:
      test: [CMD, sh, -c, mosquitto_pub -h 127.0.0.1 -q 1 -t health -n]
      interval: 10s
      timeout: 10s
      start_period: 120s
    mem_limit: 128m
    networks: [fleet]
    volumes: ['broker-config:/peakmesh:ro']
    depends_on:
      setup: {condition: service_completed_successfully}
  devices:
    <<: *defaults
    command: [python, -m, peakmesh.live_demo.devices, fleet.toml, --broker, 'broker:1883']
    networks: [fleet]
    volumes: ['devices-config:/peakmesh:ro']
    depends_on:
      broker: {condition: service_started}
      setup: {condition: service_completed_successfully}

networks:
  fleet: {internal: true}
  outside: {}

volumes:
  meter-state: {}
  heat-pump-1-state: {}
  heat-pump-2-state: {}
  heat-pump-3-state: {}
  water-heater-state: {}
  car-1-state: {}
  car-2-state: {}
  car-3-state: {}
  car-4-state: {}
  dishwasher-state: {}
  battery-state: {}
  meter-config: {}
  heat-pump-1-config: {}
  heat-pump-2-config: {}
  heat-pump-3-config: {}
  water-heater-config: {}
  car-1-config: {}
  car-2-config: {}
  car-3-config: {}
  car-4-config: {}
  dishwasher-config: {}
  battery-config: {}
  coordinator-config: {}
  observer-config: {}
  broker-config: {}
  devices-config: {}
