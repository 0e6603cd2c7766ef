"""Write synthetic speech for training the suppressor, as 16 kHz files named VOICE_NNN.flac.

python -m tools.speech.make_training_speech FOLDER
"""

import argparse
import random
import re
from pathlib import Path

from aec.files.atomic import make_folder
from aec.files.writer import write_audio
from tools.speech.voices import SAMPLE_RATE, Voice

MINUTES = {"en_US-ljspeech-medium": 7, "en_US-john-medium": 7, "en_GB-cori-high": 2}

# A small grammar: <name> expands to one of that rule's choices, which are split at "|".
# The words are picked to cover the sounds of English, and the forms to vary the intonation.
_GRAMMAR = {
    "utterance": "<sentence>|<sentence>|<sentence> <sentence>|<remark> <sentence>|"
    "<sentence> <remark>|<remark> <remark>|<remark>",
    "sentence": "<who> <did> <what> <where>.|<when>, <who> <did> <what>.|"
    "Did <who> <do> <what> <when>?|Why would <who> <do> <what> <where>?|"
    "Could you <do> <what> for me?|Please don't <do> <what> <when>!|"
    "I <believe> <who> <did> <what>, but <aside>.|<aside>, so let's <do> <what> <where>.|"
    "Is it <number>, or <number>?|The code is <number>, <number>, <number>.|"
    "How much is <what>? About <number> dollars?|If <who> can <do> <what>, then <aside>.|"
    "What a <quality> <thing>!|<aside>, right?|Who left <what> <where>?",
    "remark": "Yes.|No!|Uh-huh.|Hmm.|Okay.|Wait!|Really?|Oh, wow.|Sorry, what?|Hello?|Sure.|"
    "Hang on.|Thanks!|Right, right.|Um, well.|Stop.|Go ahead.|Exactly!|Oops.|Ah, I see.|"
    "Can you hear me?|Yeah, maybe.|Not yet.|Bye for now.|Shush!|Ha ha!|Excuse me.|Which one?",
    "who": "my brother|the judge|a young nurse|our neighbours|she|they|the chief engineer|"
    "that shy boy|your physics teacher|the zoo keeper|a French tourist|everyone|his mother|"
    "the garage owner|three sixth graders|the lawyer|we|a thirsty cyclist|the choir",
    "did": "measured|bought|squeezed|threw away|photographed|changed|enjoyed|pushed|weighed|"
    "borrowed|smashed|found|washed|shipped|described|hid|unplugged|carved|judged|loathed",
    "do": "fetch|polish|move|choose|examine|sketch|return|freeze|join|wrap|check|splash|"
    "avoid|bathe|use|pull|arrange|throw|browse|fix",
    "what": "the <thing>|the <quality> <thing>|that <quality> <thing>|my <thing>|"
    "another <quality> <thing>|this <thing> and the <thing>",
    "quality": "huge|smooth|beige|noisy|thick|fresh|strange|purple|cheap|wooden|shiny|rough|"
    "yellow|vivid|casual|square|good|round|tiny|brilliant|heavy|warm",
    "thing": "jacket|television|toothbrush|oyster|birthday cake|suitcase|violin|cushion|map|"
    "treasure chest|keyboard|sandwich|umbrella|invoice|flower pot|spreadsheet|puzzle|wheel|"
    "mushroom|bicycle|chair|thermos|book|ring|lounge carpet|headphone box",
    "where": "under the bridge|at the airport|in the kitchen|behind the church|near the ocean|"
    "on the fourth floor|outside the village|by the south gate|in a crowded hall|upstairs",
    "when": "on Thursday|last June|before lunch|this evening|at half past twelve|in August|"
    "during the storm|early in the morning|after the show|around midnight",
    "believe": "think|suppose|heard|doubt|am sure|wish|usually assume|just realised",
    "aside": "it hardly matters now|the line keeps breaking up|nobody knows the reason|"
    "we are running out of time|that was the whole point|the weather should improve|"
    "you never can tell|it's worth a try|prices have gone through the roof|all is well",
    "number": "zero|six|seven|thirteen|twenty five|thirty three|forty eight|sixty six|ninety|"
    "a hundred and twelve|five thousand|eleven|two|eighty four",
}


def compose(rng: random.Random, rule: str = "utterance") -> str:
    choice = rng.choice(_GRAMMAR[rule].split("|"))
    text = re.sub(r"<(\w+)>", lambda match: compose(rng, match[1]), choice)
    return text[0].upper() + text[1:] if rule == "sentence" else text


def write_speech(folder: Path, name: str, minutes: float, seed: int) -> None:
    rng = random.Random(f"{name} {seed}")
    voice = Voice(name, seed)
    count = frames = 0
    while frames < minutes * 60 * SAMPLE_RATE:
        audio = voice.say(
            compose(rng),
            speed=rng.uniform(0.8, 1.3),
            tone_noise=rng.uniform(0.4, 0.9),
            timing_noise=rng.uniform(0.5, 1.1),
        )
        write_audio(folder / f"{name}_{count:03}.flac", audio, SAMPLE_RATE)
        count, frames = count + 1, frames + len(audio)
    print(f"{name}: {count} files, {frames / SAMPLE_RATE:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    make_folder(arguments.folder)
    for name, minutes in MINUTES.items():
        write_speech(arguments.folder, name, minutes, arguments.seed)


if __name__ == "__main__":
    main()
