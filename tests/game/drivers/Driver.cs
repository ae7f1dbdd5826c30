// Prints what the client holds, 20 times a second, and sends two cues on each connection.
using System;
using System.Globalization;
using System.Linq;
using System.Threading;
using Alcmv;

static class Driver
{
    static void Say(params object[] parts) =>
        Console.WriteLine(string.Join("|", parts.Select(part => Convert.ToString(part, CultureInfo.InvariantCulture))));

    static void Main(string[] args)
    {
        CultureInfo.DefaultThreadCurrentCulture = new CultureInfo("de-DE"); // which writes 1,5
        var client = new Client(int.Parse(args[0]), "sources,feedback,decision,regions,trigger,connectivity");
        for (bool cued = false; ; Thread.Sleep(50))
        {
            Sources sources = client.Sources;
            Source top = sources?.Items.FirstOrDefault();
            foreach (double seconds in top != null && !cued ? new[] { 1.5, -1 } : new double[0])
            {
                Reply reply = client.Cue("csharp \"é\"\\", seconds).Result;
                if (reply.Ok) Say("reply", reply.Fields.Number("t"));
                else Say("refusal", reply.Error);
            }
            cued = client.Connected && (cued || top != null);
            Feedback feedback = client.Feedback;
            Decision decision = client.Decision;
            if (top != null) Say("sources", sources.T, top.Region, top.MniMm[0], top.Score, sources.Warm, sources.Find(top.Id).Id, top.Partner);
            Regions regions = client.Regions;
            Trigger trigger = client.Trigger;
            Connectivity pairs = client.Connectivity;
            RegionSignal hand = regions?.Find("sensorimotor-lh");
            if (hand != null) Say("regions", regions.T, hand.EnvelopeNam, hand.PhaseDeg);
            if (trigger != null) Say("trigger", trigger.T, trigger.Region, trigger.PhaseDeg);
            if (pairs != null) Say("connectivity", pairs.T, pairs.Between("sensorimotor-rh", "sensorimotor-lh"));
            if (feedback != null) Say("feedback", feedback.T, feedback.Value, feedback.Reward);
            if (decision != null) Say("decision", decision.T, decision.Label, decision.Probabilities["left"], decision.Sure);
            if (sources == null && feedback == null && decision == null) Say("nothing", client.Connected);
        }
    }
}
