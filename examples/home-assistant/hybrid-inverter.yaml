# A hybrid inverter under Gridflock, as a Home Assistant package: put it in `packages/`.
#
# Gridflock's configuration needs `[sites.home]`, with `meter = true`.
# Put in your battery's figures, and your inverter's own entities for these:
#
#   sensor.battery_state_of_charge   %
#   sensor.battery_power             W, positive while charging
#   sensor.grid_power                W, positive while importing
#   number.battery_power_setpoint    W, positive to charge, under the inverter's remote control
#
# If the broker has an ACL, Home Assistant needs the rights of the device `home-battery`, and must
# be allowed to write the site's meter.

mqtt:
  sensor:
    - name: Gridflock battery setpoint
      state_topic: gridflock/devices/home-battery/setpoint
      value_template: "{{ value_json.power_kw if value_json is defined else 0 }}"
      json_attributes_topic: gridflock/devices/home-battery/setpoint
      json_attributes_template: >-
        {{ {'valid_until': value_json.valid_until if value_json is defined else none} | to_json }}
      unit_of_measurement: kW

automation:
  - alias: Register the battery with Gridflock
    triggers:
      - trigger: homeassistant
        event: start
      - trigger: time_pattern
        minutes: /10
    actions:
      - action: mqtt.publish
        data:
          topic: gridflock/devices/home-battery/register
          qos: 1
          payload: >-
            {"site": "home", "capacity_kwh": 10, "power_kw": 5, "discharge_kw": 5,
             "min_soc_percent": 10, "efficiency": 0.95, "wear_per_kwh": 0.03}

  # A sensor that is unavailable is not sent, so Gridflock knows that it cannot count on it.
  - alias: Report the battery to Gridflock
    triggers:
      - trigger: time_pattern
        seconds: /10
    conditions:
      - "{{ has_value('sensor.battery_power') and has_value('sensor.battery_state_of_charge') }}"
    actions:
      - action: mqtt.publish
        data:
          topic: gridflock/devices/home-battery/meter
          payload: >-
            {{ {'power_kw': states('sensor.battery_power') | float / 1000,
                'soc_percent': states('sensor.battery_state_of_charge') | float} | to_json }}

  - alias: Report the main meter to Gridflock
    triggers:
      - trigger: time_pattern
        seconds: /10
    conditions:
      - "{{ has_value('sensor.grid_power') }}"
    actions:
      - action: mqtt.publish
        data:
          topic: gridflock/sites/home/meter
          payload: "{{ {'power_kw': states('sensor.grid_power') | float / 1000} | to_json }}"

  # Also once a minute, so that a setpoint which has expired stops the battery.
  - alias: Let the inverter follow Gridflock
    mode: queued
    triggers:
      - trigger: state
        entity_id: sensor.gridflock_battery_setpoint
      - trigger: time_pattern
        minutes: /1
    actions:
      - action: number.set_value
        target:
          entity_id: number.battery_power_setpoint
        data:
          value: >-
            {% set until = state_attr('sensor.gridflock_battery_setpoint', 'valid_until') %}
            {% set valid = until and as_timestamp(until) > as_timestamp(now()) %}
            {{ (states('sensor.gridflock_battery_setpoint') | float(0) * 1000) | int if valid else 0 }}
