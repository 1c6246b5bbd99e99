<!-- A quadrotor of 0.5 kg beside a pillar. Each input is one rotor's thrust in newtons. -->
<mujoco model="quadrotor">
  <option timestep="0.005"/>
  <default>
    <motor ctrlrange="0 3"/>
    <default class="rotor">
      <geom type="cylinder" size="0.05 0.004" mass="0.03" rgba="0.9 0.5 0.1 1"/>
    </default>
  </default>
  <worldbody>
    <light pos="0 0 4"/>
    <geom name="floor" type="plane" size="3 3 0.1"/>
    <geom name="pillar" type="cylinder" pos="0.8 0 1.5" size="0.15 1.5" rgba="0.6 0.6 0.7 1"/>
    <body name="drone" pos="0 0 1">
      <freejoint name="flight"/>
      <geom name="hull" type="box" size="0.05 0.05 0.02" mass="0.38"/>
      <geom class="rotor" pos="0.1 0.1 0.02"/>
      <geom class="rotor" pos="-0.1 0.1 0.02"/>
      <geom class="rotor" pos="-0.1 -0.1 0.02"/>
      <geom class="rotor" pos="0.1 -0.1 0.02"/>
      <site name="front left" pos="0.1 0.1 0.02"/>
      <site name="rear left" pos="-0.1 0.1 0.02"/>
      <site name="rear right" pos="-0.1 -0.1 0.02"/>
      <site name="front right" pos="0.1 -0.1 0.02"/>
    </body>
  </worldbody>
  <actuator>
    <motor site="front left" gear="0 0 1 0 0 0.02"/>
    <motor site="rear left" gear="0 0 1 0 0 -0.02"/>
    <motor site="rear right" gear="0 0 1 0 0 0.02"/>
    <motor site="front right" gear="0 0 1 0 0 -0.02"/>
  </actuator>
</mujoco>
