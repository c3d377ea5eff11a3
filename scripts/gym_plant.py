"""controlgym's Burgers environment, served over standard input and output, a JSON line a call.

controlgym needs NumPy 1 and PyTorch, so this runs in an environment of its own: see gym_burgers.py.
"""

import json
import sys

import controlgym
import numpy as np

if __name__ == "__main__":
    plant = controlgym.make("burgers")
    facts = "C", "control_sup", "sample_time", "n_steps", "sensor_noise_cov", "diffusivity_constant"
    for line in sys.stdin:
        call, argument = json.loads(line)
        if call == "facts":
            answer = {name: getattr(plant, name) for name in facts}
        elif call == "reset":
            reading, info = plant.reset(seed=argument)
            answer = reading, info["state"]
        else:
            answer = plant.step(np.array(argument))[:2]
        print(json.dumps(answer, default=np.ndarray.tolist), flush=True)
