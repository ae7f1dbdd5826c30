using System;
using System.Collections.Generic;
using System.Linq;

namespace Alcmv
{
    /// <summary>The fields of a message. A field that is missing reads as zero, false or empty.</summary>
    public sealed class Fields : Dictionary<string, object>
    {
        public double Number(string name) => Get(name) as double? ?? 0;
        public bool Flag(string name) => Get(name) as bool? ?? false;
        public string Text(string name) => Get(name) as string ?? "";
        public Fields Map(string name) => Get(name) as Fields ?? new Fields();
        public T[] Items<T>(string name) => (Get(name) as List<object>)?.OfType<T>().ToArray() ?? new T[0];

        object Get(string name) => ContainsKey(name) ? this[name] : null;
    }

    public sealed class Source
    {
        /// <summary>Stays the same while the source lasts, whatever its rank, and is never used again.</summary>
        public readonly long Id;
        /// <summary>The Id of its mirror image, where both hemispheres carry one rhythm, or -1.</summary>
        public readonly long Partner;
        public readonly string Region;
        /// <summary>Right, forward and up, in millimetres.</summary>
        public readonly double[] MniMm;
        public readonly double RadiusMm, Score;
        public readonly bool Significant;

        internal Source(Fields fields)
        {
            Id = fields.ContainsKey("id") ? (long)fields.Number("id") : -1;
            Partner = fields.ContainsKey("partner") ? (long)fields.Number("partner") : -1;
            Region = fields.Text("region");
            MniMm = fields.Items<double>("mni_mm");
            RadiusMm = fields.Number("radius_mm");
            Score = fields.Number("score");
            Significant = fields.Flag("significant");
        }
    }

    public sealed class Sources
    {
        public readonly double T;
        public readonly bool Warm, Artifact;
        /// <summary>The strongest first.</summary>
        public readonly Source[] Items;

        internal Sources(Fields fields)
        {
            T = fields.Number("t");
            Warm = fields.Flag("warm");
            Artifact = fields.Flag("artifact");
            Items = fields.Items<Fields>("sources").Select(source => new Source(source)).ToArray();
        }

        /// <summary>The source with this Id, or null if it is not in this update.</summary>
        public Source Find(long id) => Items.FirstOrDefault(source => source.Id == id);
    }

    public sealed class RegionSignal
    {
        public readonly string Name;
        /// <summary>Power is in (nA·m)². The phase is 0 at the positive peak.</summary>
        public readonly double Power, EnvelopeNam, PhaseDeg, PhaseSdDeg;

        internal RegionSignal(Fields fields)
        {
            Name = fields.Text("name");
            Power = fields.Number("power");
            EnvelopeNam = fields.Number("envelope_nam");
            PhaseDeg = fields.Number("phase_deg");
            PhaseSdDeg = fields.Number("phase_sd_deg");
        }
    }

    public sealed class Regions
    {
        public readonly double T;
        public readonly RegionSignal[] Items;

        internal Regions(Fields fields)
        {
            T = fields.Number("t");
            Items = fields.Items<Fields>("regions").Select(region => new RegionSignal(region)).ToArray();
        }

        /// <summary>The region of this name, or null.</summary>
        public RegionSignal Find(string name) => Items.FirstOrDefault(region => region.Name == name);
    }

    public sealed class Trigger
    {
        /// <summary>When the phase is reached, on the service's clock. A new T is a new trigger.</summary>
        public readonly double T;
        public readonly string Region;
        public readonly double PhaseDeg;

        internal Trigger(Fields fields)
        {
            T = fields.Number("t");
            Region = fields.Text("region");
            PhaseDeg = fields.Number("phase_deg");
        }
    }

    public sealed class Connectivity
    {
        public readonly double T;
        public readonly string[] Regions;
        /// <summary>From 0 to 1 for each pair of Regions, in the order (0, 1), (0, 2), ... (1, 2), ...</summary>
        public readonly double[] Coupling;

        internal Connectivity(Fields fields)
        {
            T = fields.Number("t");
            Regions = fields.Items<string>("regions");
            Coupling = fields.Items<double>("coupling");
        }

        /// <summary>The coupling of two regions, or null unless they are two different ones of Regions.</summary>
        public double? Between(string one, string other)
        {
            int first = Math.Min(Array.IndexOf(Regions, one), Array.IndexOf(Regions, other));
            int second = Math.Max(Array.IndexOf(Regions, one), Array.IndexOf(Regions, other));
            if (first < 0 || first == second) return null;
            return Coupling[first * (2 * Regions.Length - first - 1) / 2 + second - first - 1];
        }
    }

    public sealed class Feedback
    {
        public readonly double T, Value, Threshold;
        public readonly bool Reward;

        internal Feedback(Fields fields)
        {
            T = fields.Number("t");
            Value = fields.Number("value");
            Threshold = fields.Number("threshold");
            Reward = fields.Flag("reward");
        }
    }

    public sealed class Decision
    {
        public readonly double T;
        public readonly string Label;
        public readonly IReadOnlyDictionary<string, double> Probabilities;
        /// <summary>False when the decision is too unsure to act on by itself.</summary>
        public readonly bool Sure;
        public readonly bool Artifact;

        internal Decision(Fields fields)
        {
            T = fields.Number("t");
            Label = fields.Text("label");
            Probabilities = fields.Map("probabilities").ToDictionary(pair => pair.Key, pair => (double)pair.Value);
            Sure = fields.Flag("sure");
            Artifact = fields.Flag("artifact");
        }
    }

    public sealed class Reply
    {
        public readonly bool Ok;
        /// <summary>Why the command was not carried out, as a sentence for a person.</summary>
        public readonly string Error;
        public readonly Fields Fields;

        internal Reply(Fields fields)
        {
            Ok = fields.Flag("ok");
            Error = fields.Text("error");
            Fields = fields;
        }

        internal Reply(string error) : this(new Fields { ["error"] = error }) { }
    }
}
